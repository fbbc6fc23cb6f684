/* The parts of the macOS stand-in that are not CoreMIDI: Core Foundation strings, Mach clocks and
 * thread policies. See standin.h. */
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "standin.h"

void *kCFAllocatorDefault, *kCFAllocatorNull;

String *string_new(const char *text, long length) {
    String *string = calloc(1, sizeof *string + length + 1);
    if (!string) abort();
    *string = (String){.references = 1, .length = length, .text = memcpy(string + 1, text, length)};
    return string;
}

String *CFRetain(String *string) {
    __atomic_add_fetch(&string->references, 1, __ATOMIC_SEQ_CST);
    return string;
}

void CFRelease(String *string) {
    if (__atomic_sub_fetch(&string->references, 1, __ATOMIC_SEQ_CST) == 0) free(string);
}

String *CFStringCreateWithBytes(void *allocator, const char *bytes, long length, uint32_t encoding,
                                uint8_t is_external) {
    return string_new(bytes, length);
}

const char *CFStringGetCStringPtr(String *string, uint32_t encoding) { return string->text; }

long CFStringGetLength(String *string) { return string->length; }

/* It is linked, but only called when CFStringGetCStringPtr gives nothing. */
long CFStringGetBytes(void) { abort(); }

uint64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * UINT64_C(1000000000) + time.tv_nsec;
}

/* A tick is 125/3 ns, as on Apple silicon, so code that takes ticks for nanoseconds fails. */
enum { TICK_NUMERATOR = 125, TICK_DENOMINATOR = 3 };

int mach_timebase_info(uint32_t fraction[2]) {
    fraction[0] = TICK_NUMERATOR;
    fraction[1] = TICK_DENOMINATOR;
    return 0;
}

uint64_t mach_absolute_time(void) { return now_ns() * TICK_DENOMINATOR / TICK_NUMERATOR; }

uint64_t AudioGetCurrentHostTime(void) { return mach_absolute_time(); }

uint64_t AudioConvertHostTimeToNanos(uint64_t ticks) {
    return ticks * TICK_NUMERATOR / TICK_DENOMINATOR;
}

/* The fine timer asks for a real-time policy. Here it is granted, and changes nothing. */
uint32_t pthread_mach_thread_np(size_t thread) { return 1; }

int thread_policy_set(uint32_t thread, uint32_t flavor, void *policy, uint32_t count) { return 0; }
