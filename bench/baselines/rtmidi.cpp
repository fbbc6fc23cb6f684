// RtMidi on ALSA, from an output to a virtual input whose callback hands over to this thread.
//
// latency N    prints the nanoseconds from send to receipt of N notes, a millisecond apart
// rate R N     sends N notes at R a second, and prints how many arrived and in how many nanoseconds
#include <RtMidi.h>

#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <deque>
#include <iostream>
#include <mutex>
#include <thread>

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

static std::mutex mutex;
static std::condition_variable arrival;
static std::deque<std::vector<unsigned char>> inbox;

static void hand_over(double, std::vector<unsigned char> *message, void *) {
    {
        std::lock_guard lock(mutex);
        inbox.push_back(*message);
    }
    arrival.notify_one();
}

static bool receive() {
    std::unique_lock lock(mutex);
    if (!arrival.wait_for(lock, 300ms, [] { return !inbox.empty(); })) return false;
    inbox.pop_front();
    return true;
}

int main() {
    // Overruns are what is being counted, so RtMidi's words about them are not wanted.
    if (!std::freopen("/dev/null", "w", stderr)) return 1;
    RtMidiIn in(RtMidi::LINUX_ALSA);
    in.setCallback(hand_over);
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
                std::this_thread::sleep_for(1ms);
                auto start = Clock::now();
                out.sendMessage(note, sizeof note);
                receive();
                std::cout << (Clock::now() - start).count() << ' ';
            }
        } else if (std::cin >> rate >> count) {
            auto start = Clock::now(), last = start;
            std::thread sender([&] {
                for (long i = 0; i < count; i++) {
                    while (Clock::now() < start + i * 1000000000ns / rate) {}
                    out.sendMessage(note, sizeof note);
                }
            });
            long received = 0;
            for (; received < count && receive(); received++) last = Clock::now();
            sender.join();
            std::cout << received << ' ' << (last - start).count();
        }
        std::cout << std::endl;
    }
}
