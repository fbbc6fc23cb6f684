//! Every atom that the NIFs use by name, in groups by topic. Each is listed once, although several
//! serve more than one topic.

rustler::atoms! {
    // Results
    ok, error, badarg, full, empty, none, unknown, infinity,
    backend_unavailable, not_found, ambiguous, open_failed, not_open, disconnected, too_large,
    schedule_full, timeout, unsupported_status, not_owner, noproc,
    no_status, wrong_length, bad_data_byte, unterminated_sysex, truncated, bad_hex, nomatch,

    // Messages to processes
    midi, ump, midi_event, midi_ports, passive, dropped, added, removed, relay, closed,

    // Ports
    input, output, virtual_ = "virtual",
    id, name, direction, backend, hardware, owner, open, connected, messages, bytes,
    drops, drops_by_reason, queued, scheduled, sysex_progress, now, check, abandoned,
    device, product, serial, vendor_id, product_id, socket, backlog, exact, whole, ending,
    all, state, owner_exited, port, track, script, log, logger, warning,
    sounding, max_lateness, log_metadata, event, read_while_active, held_by_sysex,

    // Options
    client_name, max_sysex, active, once, format, binary, ignore, channels, max_queue,
    sysex_timeout, sysex, group, sysex_framing, standard, inclusive, protocol, midi1, midi2,
    send_timeout, linger, sysex_rate, sysex_gap, auto, release_notes, served, time_code, flush,
    max_streams, wire, packets, reset_controllers, late, skip,

    // Network ports
    udp_port, allow, mdns, journal, fec, secret, user, host_name, loopback, local_network, any,
    peers, peer_joined, peer_left, address, round_trip, lost, recovered, opening,

    // MIDI 1.0
    note_off, note_on, poly_pressure, control_change, program_change, channel_pressure, pitch_bend,
    quarter_frame, song_position, song_select, tune_request, clock, start, continue_ = "continue",
    stop, active_sensing, reset, part,

    // Controllers
    control_change_14, rpn, nrpn, rpn_step, nrpn_step, decode,

    // Songs
    sequence_number, text, copyright, track_name, instrument_name, lyric, marker, cue_point,
    program_name, device_name, channel_prefix, end_of_track, tempo, smpte_offset, time_signature,
    key_signature, sequencer_specific, meta, major, minor, sysex_start, escape, smpte, division,
    tracks, chunks, warnings, channel, note, velocity, length,
    time, tick, beat, bar, beat_in_bar, nothing, up_to, message, skipped, notes_and_pedals,
    everything,

    // UMP
    system, sysex7, sysex8, raw, complete, end, registered_controller, assignable_controller,
    relative_registered_controller, relative_assignable_controller, per_note_registered_controller,
    per_note_assignable_controller, per_note_pitch_bend, per_note_management,

    // Universal SysEx
    identity_request, identity_reply, general_midi, master_volume, mmc, mtc_full_frame,
    manufacturer, family, model, version, on, off, level2, play, deferred_play, fast_forward,
    rewind, record_strobe, record_exit, record_pause, pause, eject, chase, command_error_reset,
    fps24, fps25, fps30_drop, fps30,
}
