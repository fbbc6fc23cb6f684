/* A stand-in for the parts of macOS that midiio's CoreMIDI code calls, so that the code can run on
 * Linux. scripts/build-coremidi builds it, and docs/backends.md says what it proves. */
#include <stddef.h>
#include <stdint.h>

/* A CFString. The text is UTF-8, and ends with a 0. */
typedef struct {
    long references;
    long length;
    const char *text;
} String;

String *string_new(const char *text, long length);
String *CFRetain(String *string);
void CFRelease(String *string);

/* Nanoseconds on the monotonic clock. */
uint64_t now_ns(void);

/* A closure, laid out as in block2/src/lib.rs. It is valid only during the call that it is passed
 * to, so whoever keeps it must copy it, retain its data, and later release that. */
typedef struct {
    void (*call)(const void *data, const void *argument);
    void (*retain)(const void *data);
    void (*release)(const void *data);
    const void *data;
} Block;
