/* Three small DLLs that let the tests run under Wine 8. scripts/with-wine compiles this file once
   for each, with PRNG, WINMX or TICK defined. */
#include <windows.h>
#include <stdlib.h>
#ifdef PRNG /* bcryptprimitives.dll: Rust's std imports it, and Wine 8.0 has none. */
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE p, SIZE_T n) { return SystemFunction036(p, n); }
#endif
#ifdef WINMX
/* Wine's own WinMM, plus the device interface query, which Wine lacks and midir needs. With
   MIDIIO_NO_INTERFACE=N, device N answers "size 0", as Microsoft documents for a device that has
   no interface. */
enum { QUERY_INTERFACE = 0x80C, QUERY_INTERFACE_SIZE = 0x80D };

static UINT query(UINT_PTR id, UINT m, DWORD_PTR a) {
    char none[8];
    int bare =
        GetEnvironmentVariableA("MIDIIO_NO_INTERFACE", none, 8) && (UINT_PTR)atoi(none) == id;
    if (m == QUERY_INTERFACE_SIZE) *(ULONG *)a = bare ? 0 : sizeof L"wine";
    else if (m != QUERY_INTERFACE) return MMSYSERR_NOTSUPPORTED;
    else if (!bare) memcpy((void *)a, L"wine", sizeof L"wine");
    return 0;
}
UINT WINAPI any_message(UINT_PTR id, UINT m, DWORD_PTR a, DWORD_PTR b) { return query(id, m, a); }

/* A model of replugging under Windows MIDI Services. When the message REPLUG is sent, the handles
   that are in use fail from then on, while their devices stay listed. */
enum { REPLUG = 0x557EAF, MAX_HANDLES = 64 };
static struct { void *handle; BOOL has_failed; } handles[MAX_HANDLES];
static SRWLOCK handles_lock = SRWLOCK_INIT;

static BOOL has_failed(void *handle, BOOL replugs) {
    AcquireSRWLockExclusive(&handles_lock);
    int at = 0;
    while (at < MAX_HANDLES && handles[at].handle != handle) at++;
    if (at == MAX_HANDLES) {
        for (at = 0; at < MAX_HANDLES - 1 && handles[at].handle; at++) {}
        handles[at].handle = handle;
        handles[at].has_failed = FALSE;
    }
    for (int other = 0; replugs && other < MAX_HANDLES; other++) handles[other].has_failed = TRUE;
    BOOL result = handles[at].has_failed;
    ReleaseSRWLockExclusive(&handles_lock);
    return result;
}

static void forget(void *handle) {
    AcquireSRWLockExclusive(&handles_lock);
    for (int at = 0; at < MAX_HANDLES; at++) {
        if (handles[at].handle == handle) handles[at].handle = NULL;
    }
    ReleaseSRWLockExclusive(&handles_lock);
}

UINT WINAPI model_midiOutShortMsg(HMIDIOUT handle, DWORD message) {
    if (has_failed(handle, message == REPLUG)) return MMSYSERR_NODRIVER;
    return midiOutShortMsg(handle, message);
}

UINT WINAPI model_midiInPrepareHeader(HMIDIIN handle, MIDIHDR *header, UINT size) {
    if (has_failed(handle, FALSE)) return MMSYSERR_NODRIVER;
    return midiInPrepareHeader(handle, header, size);
}

UINT WINAPI model_midiOutClose(HMIDIOUT handle) {
    forget(handle);
    return midiOutClose(handle);
}

UINT WINAPI model_midiInClose(HMIDIIN handle) {
    forget(handle);
    return midiInClose(handle);
}
#endif
#ifdef TICK
/* A model of Windows' default timer: with MIDIIO_TICK set, a timed wait ends on the next
   15.625 ms tick. */
LONG NTAPI RtlWaitOnAddress(const volatile void *, const void *, SIZE_T, const LARGE_INTEGER *);
BOOL WINAPI wait_on_address(volatile void *a, void *c, SIZE_T n, DWORD ms) {
    static int tick = -1;
    if (tick < 0) tick = GetEnvironmentVariableA("MIDIIO_TICK", 0, 0) > 0;
    LARGE_INTEGER now, t;
    QueryPerformanceCounter(&now); /* 10 MHz */
    LONGLONG due = now.QuadPart + ms * 10000LL;
    if (tick && ms) due = (due / 156250 + 1) * 156250;
    t.QuadPart = now.QuadPart - due;
    if (!RtlWaitOnAddress(a, c, n, ms == INFINITE ? 0 : &t)) return TRUE;
    SetLastError(ERROR_TIMEOUT);
    return FALSE;
}
#endif
