/* A minimal NIF on the ALSA sequencer, as a baseline for the benchmarks: one write to send, and a
 * reader thread that calls enif_send to receive. bench/bench_c_nif.erl loads it. */
#include <alsa/asoundlib.h>
#include <erl_nif.h>
#include <pthread.h>

static snd_seq_t *sink, *source;
static int from;
static ErlNifPid owner;

static void *read_notes(void *unused) {
    ErlNifEnv *env = enif_alloc_env();
    ERL_NIF_TERM midi = enif_make_atom(env, "midi"), bytes;
    snd_seq_event_t *event;
    while (snd_seq_event_input(sink, &event) >= 0) {
        memcpy(enif_make_new_binary(env, 3, &bytes), event->data.raw8.d, 3);
        enif_send(NULL, &owner, env, enif_make_tuple2(env, midi, bytes));
        enif_clear_env(env);
    }
    return unused;
}

static ERL_NIF_TERM open_pair(ErlNifEnv *env, int argc, const ERL_NIF_TERM argv[]) {
    pthread_t reader;
    int kind = SND_SEQ_PORT_TYPE_MIDI_GENERIC, to;
    enif_self(env, &owner);
    if (snd_seq_open(&sink, "default", SND_SEQ_OPEN_INPUT, 0) < 0 ||
        snd_seq_open(&source, "default", SND_SEQ_OPEN_OUTPUT, 0) < 0 ||
        (to = snd_seq_create_simple_port(
             sink, "minimal", SND_SEQ_PORT_CAP_WRITE | SND_SEQ_PORT_CAP_SUBS_WRITE, kind)) < 0 ||
        (from = snd_seq_create_simple_port(source, "minimal", SND_SEQ_PORT_CAP_READ, kind)) < 0 ||
        snd_seq_connect_to(source, from, snd_seq_client_id(sink), to) < 0 ||
        pthread_create(&reader, NULL, read_notes, NULL) != 0) {
        return enif_make_badarg(env);
    }
    return enif_make_atom(env, "ok");
}

static ERL_NIF_TERM send_note(ErlNifEnv *env, int argc, const ERL_NIF_TERM argv[]) {
    ErlNifBinary bytes;
    snd_seq_event_t event = {0};
    if (!enif_inspect_binary(env, argv[0], &bytes) || bytes.size != 3) {
        return enif_make_badarg(env);
    }
    snd_seq_ev_set_noteon(&event, bytes.data[0] & 15, bytes.data[1], bytes.data[2]);
    snd_seq_ev_set_source(&event, from);
    snd_seq_ev_set_subs(&event);
    snd_seq_ev_set_direct(&event);
    return snd_seq_event_output_direct(source, &event) < 0 ? enif_make_badarg(env) : argv[0];
}

static ErlNifFunc functions[] = {{"open_pair", 0, open_pair}, {"send", 1, send_note}};
ERL_NIF_INIT(bench_c_nif, functions, NULL, NULL, NULL, NULL)
