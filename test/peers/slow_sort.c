/* A library for LD_PRELOAD that makes ports disappear while PipeWire's libjack is sorting them.

   The first time that libjack sorts at least PORTS ports, this kills their owner, whose process id
   is OWNER, and gives libjack's own thread time to learn of that. The test defines both macros. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef int compare_fn(const void *, const void *);

static int is_in_libjack(compare_fn *function) {
    Dl_info info;
    return dladdr(function, &info) && strstr(info.dli_fname, "libjack");
}

void qsort(void *items, size_t count, size_t size, compare_fn *compare) {
    static atomic_flag has_killed = ATOMIC_FLAG_INIT;
    if (count >= PORTS && is_in_libjack(compare) && !atomic_flag_test_and_set(&has_killed)) {
        kill(OWNER, SIGKILL);
        /* There is no event to wait for, because a correct listing holds that thread up. */
        usleep(500000);
    }
    void (*sort)(void *, size_t, size_t, compare_fn *) = dlsym(RTLD_NEXT, "qsort");
    sort(items, count, size, compare);
}
