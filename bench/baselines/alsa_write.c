/* A baseline for the benchmarks: plain sequencer writes from C. It also provides the port to which
 * both it and midiio write. It reads these commands from standard input:
 *
 * write N   writes N notes, and prints the nanoseconds for each
 * batch N   the same, with many notes in each write
 * to ADDRESS  sends there from now on, or with "nobody" nowhere
 * drain     empties the port, and prints how many events it held
 *
 * Nothing reads the port during the writes, so that neither side pays for waking a reader. */
#include <alsa/asoundlib.h>
#include <time.h>

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static int checked(int result) {
    if (result < 0) {
        fprintf(stderr, "%s\n", snd_strerror(result));
        exit(1);
    }
    return result;
}

int main(void) {
    snd_seq_t *sink, *source;
    checked(snd_seq_open(&sink, "default", SND_SEQ_OPEN_INPUT, SND_SEQ_NONBLOCK));
    checked(snd_seq_open(&source, "default", SND_SEQ_OPEN_OUTPUT, SND_SEQ_NONBLOCK));
    checked(snd_seq_set_client_pool_input(sink, 2000));
    int kind = SND_SEQ_PORT_TYPE_MIDI_GENERIC;
    int to = checked(snd_seq_create_simple_port(
        sink, "bench sink", SND_SEQ_PORT_CAP_WRITE | SND_SEQ_PORT_CAP_SUBS_WRITE, kind));
    int from = checked(snd_seq_create_simple_port(source, "source", SND_SEQ_PORT_CAP_READ, kind));
    checked(snd_seq_connect_to(source, from, snd_seq_client_id(sink), to));

    setlinebuf(stdout);
    puts("ready");
    char line[64];
    while (fgets(line, sizeof line, stdin)) {
        int count = 0;
        char name[32];
        if (sscanf(line, "to %31s", name) == 1) {
            snd_seq_addr_t address;
            checked(snd_seq_delete_simple_port(source, from));
            from =
                checked(snd_seq_create_simple_port(source, "source", SND_SEQ_PORT_CAP_READ, kind));
            if (snd_seq_parse_address(source, &address, name) == 0) {
                checked(snd_seq_connect_to(source, from, address.client, address.port));
            }
            puts("0");
            continue;
        }
        int batch = sscanf(line, "batch %d", &count) == 1;
        if (batch || sscanf(line, "write %d", &count) == 1) {
            long long start = now();
            for (int i = 0; i < count; i++) {
                snd_seq_event_t event = {0};
                snd_seq_ev_set_noteon(&event, 0, 60, 100);
                snd_seq_ev_set_source(&event, from);
                snd_seq_ev_set_subs(&event);
                snd_seq_ev_set_direct(&event);
                checked(batch ? snd_seq_event_output(source, &event)
                              : snd_seq_event_output_direct(source, &event));
            }
            checked(snd_seq_drain_output(source));
            printf("%lld\n", (now() - start) / count);
        } else {
            snd_seq_event_t *event;
            while (snd_seq_event_input(sink, &event) >= 0) {
                count += event->type == SND_SEQ_EVENT_NOTEON;
            }
            printf("%d\n", count);
        }
    }
    return 0;
}
