// RtMidi on ALSA, from an output to a virtual input. A note counts as received when RtMidi's
// callback runs, because a program can do its work there.
//
// latency N    prints the nanoseconds from send to receipt of N notes, a millisecond apart
// rate R N     sends N notes at R a second, and prints how many arrived and in how many nanoseconds
#include <RtMidi.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdio>
#include <iostream>
#include <thread>

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

static std::atomic<long> arrivals;
static std::atomic<Clock::time_point> last_arrival;

static void record(double, std::vector<unsigned char> *, void *) {
    last_arrival = Clock::now();
    arrivals++;
}

// Sleeps until `wanted` notes have arrived or no more come, and resets the count. Returns how many
// arrived, and the nanoseconds from `start` to the last one.
static std::pair<long, long> collect(long wanted, Clock::time_point start) {
    for (;;) {
        std::this_thread::sleep_for(1ms);
        long count = arrivals;
        auto last = std::max(last_arrival.load(), start);
        if (count >= wanted || Clock::now() - last > 300ms) {
            arrivals = 0;
            return {count, (last - start).count()};
        }
    }
}

int main() {
    // The benchmark causes overruns on purpose, so RtMidi's warnings about them are silenced.
    if (!std::freopen("/dev/null", "w", stderr)) return 1;
    RtMidiIn in(RtMidi::LINUX_ALSA);
    in.setCallback(record);
    in.openVirtualPort("rtmidi baseline");
    RtMidiOut out(RtMidi::LINUX_ALSA);
    for (unsigned port = 0; port < out.getPortCount(); port++) {
        if (out.getPortName(port).find("rtmidi baseline") != std::string::npos) out.openPort(port);
    }
    const unsigned char note[] = {0x90, 60, 100};

    std::cout << "ready" << std::endl;
    std::string command;
    long rate = 0, count = 0;
    while (std::cin >> command) {
        if (command == "latency" && std::cin >> count) {
            for (long i = 0; i < count; i++) {
                auto start = Clock::now();
                out.sendMessage(note, sizeof note);
                auto [received, latency] = collect(1, start);
                if (received != 1) return 1;
                std::cout << latency << ' ';
            }
        } else if (std::cin >> rate >> count) {
            auto start = Clock::now();
            for (long i = 0; i < count; i++) {
                while (Clock::now() < start + i * 1000000000ns / rate) {}
                out.sendMessage(note, sizeof note);
            }
            auto [received, took] = collect(count, start);
            std::cout << received << ' ' << took;
        }
        std::cout << std::endl;
    }
}
