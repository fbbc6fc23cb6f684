/* The stand-in's MIDI server, which lives inside one process.
 *
 * As in CoreMIDI, packets are delivered on a thread of the library's, and notifications on a run
 * loop. A virtual destination can pose as a driver's, with the faults that others have reported:
 *
 *   "USB ..."  loses a byte of each SysEx packet that is not a multiple of three, except the last.
 *   "IAC ..."  drops packets that come faster than 6,000 bytes a second. */
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>

#include "standin.h"

enum { INVALID_PARAMETER = -50, UNKNOWN_ENDPOINT = -10834, UNKNOWN_PROPERTY = -10835 };
enum { OBJECT_NOT_FOUND = -10842, ID_NOT_UNIQUE = -10843, OUT_OF_MEMORY = -108 };
enum { MAX_OBJECTS = 1 << 20, MAX_LIVE = 4096, MAX_PACKET = 256, MAX_JOBS = 1 << 20 };
/* Senders wait at this length of the queue, which leaves space for the jobs that can't wait. */
enum { MAX_BACKLOG = MAX_JOBS / 2 };
enum { IAC_BYTES_PER_SECOND = 6000, IAC_BUFFER = 1024 };

/* midiio sends one packet in each list. */
typedef struct __attribute__((packed, aligned(4))) {
    uint32_t count;
    uint64_t timestamp;
    uint16_t length;
    uint8_t data[MAX_PACKET];
} PacketList;

typedef enum { DISPOSED, CLIENT, INPUT_PORT, OUTPUT_PORT, SOURCE, DESTINATION, KINDS } Kind;

/* An index into `objects`. None is used twice, and 0 means none. */
typedef uint32_t Ref;

typedef struct {
    Kind kind;
    int32_t unique_id;
    String *name;
    Block callback;
    Ref connected_source;
    uint64_t bus_clear_at;
} Object;

/* One lock protects everything. No callback is called with it held. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Object objects[MAX_OBJECTS];
static Ref next_ref = 1;
/* The objects of each kind that have not been disposed of, oldest first. */
static struct {
    size_t count;
    Ref refs[MAX_LIVE];
} live[KINDS];

static void unlock(int *unused) { pthread_mutex_unlock(&lock); }
#define LOCK_UNTIL_RETURN __attribute__((cleanup(unlock))) int held = pthread_mutex_lock(&lock)

static bool is(Ref ref, Kind kind) { return ref < next_ref && objects[ref].kind == kind; }

static bool poses_as(Ref ref, const char *prefix) {
    return strncmp(objects[ref].name->text, prefix, strlen(prefix)) == 0;
}

/* ---- Callbacks ---- */

typedef struct Job {
    struct Job *next;
    Ref target;
    /* If set, the job releases the target's callback instead of calling it. */
    bool is_release;
    uint64_t argument[];
} Job;

typedef struct {
    Job *first, *last;
    size_t length;
    pthread_cond_t has_jobs, has_space;
} Queue;

#define EMPTY_QUEUE {.has_jobs = PTHREAD_COND_INITIALIZER, .has_space = PTHREAD_COND_INITIALIZER}
static Queue packets = EMPTY_QUEUE;
static Queue notifications = EMPTY_QUEUE;

/* A sender can outrun the delivering thread, so without this a flood would overflow the queue.
 * The lock must be held. Other threads take it meanwhile, so check any object only afterwards. */
static void await_space(Queue *queue) {
    while (queue->length >= MAX_BACKLOG) pthread_cond_wait(&queue->has_space, &lock);
}

static void post(Queue *queue, Ref target, const void *argument, size_t size) {
    Job *job = malloc(sizeof *job + size);
    if (!job || ++queue->length > MAX_JOBS) abort();
    *job = (Job){.target = target, .is_release = !argument};
    if (argument) memcpy(job->argument, argument, size);
    *(queue->first ? &queue->last->next : &queue->first) = job;
    queue->last = job;
    pthread_cond_signal(&queue->has_jobs);
}

static _Noreturn void serve(Queue *queue) {
    for (;;) {
        pthread_mutex_lock(&lock);
        while (!queue->first) pthread_cond_wait(&queue->has_jobs, &lock);
        Job *job = queue->first;
        queue->first = job->next;
        if (--queue->length < MAX_BACKLOG) pthread_cond_broadcast(&queue->has_space);
        Object target = objects[job->target];
        pthread_mutex_unlock(&lock);

        if (job->is_release) {
            target.callback.release(target.callback.data);
        } else if (target.kind != DISPOSED) {
            target.callback.call(target.callback.data, job->argument);
        }
        free(job);
    }
}

static void *deliver_packets(void *unused) {
    /* Otherwise the thread keeps its creator's name, and the tests count it as midiio's. */
    if (prctl(PR_SET_NAME, "CoreMIDI") != 0) abort();
    serve(&packets);
}

void CFRunLoopRun(void) { serve(&notifications); }

/* Only the first client is notified, so a program that created another one first gets nothing. */
static void notify(bool is_added, Ref endpoint) {
    enum { SETUP_CHANGED = 1, OBJECT_ADDED = 2, OBJECT_REMOVED = 3 };
    enum { TYPE_OTHER = -1, TYPE_SOURCE = 2, TYPE_DESTINATION = 3 };
    Kind kind = objects[endpoint].kind;
    Ref client = live[CLIENT].refs[0];
    if ((kind != SOURCE && kind != DESTINATION) || !objects[client].callback.call) return;

    int32_t change[] = {is_added ? OBJECT_ADDED : OBJECT_REMOVED, 24, 0, TYPE_OTHER, endpoint,
                        kind == SOURCE ? TYPE_SOURCE : TYPE_DESTINATION};
    int32_t summary[] = {SETUP_CHANGED, 8};
    post(&notifications, client, change, sizeof change);
    post(&notifications, client, summary, sizeof summary);
}

/* ---- Clients, ports and endpoints ---- */

static int create(Kind kind, String *name, const Block *callback, Ref *result) {
    LOCK_UNTIL_RETURN;
    if (next_ref == MAX_OBJECTS || live[kind].count == MAX_LIVE) return OUT_OF_MEMORY;
    pthread_t thread;
    if (next_ref == 1 && pthread_create(&thread, NULL, deliver_packets, NULL) != 0) {
        return OUT_OF_MEMORY;
    }

    Ref ref = *result = next_ref++;
    /* Real ids are often negative. */
    objects[ref] = (Object){.kind = kind, .unique_id = -(int32_t)ref, .name = CFRetain(name)};
    if (callback) {
        objects[ref].callback = *callback;
        callback->retain(callback->data);
    }
    live[kind].refs[live[kind].count++] = ref;
    notify(true, ref);
    return 0;
}

static int dispose(Ref ref) {
    LOCK_UNTIL_RETURN;
    if (is(ref, DISPOSED)) return OBJECT_NOT_FOUND;
    Object *object = &objects[ref];
    size_t kept = 0;
    for (size_t at = 0; at < live[object->kind].count; at++) {
        Ref other = live[object->kind].refs[at];
        if (other != ref) live[object->kind].refs[kept++] = other;
    }
    live[object->kind].count = kept;
    notify(false, ref);
    object->kind = DISPOSED;
    CFRelease(object->name);
    /* The callback may be running now, so the thread that calls it releases it. */
    if (object->callback.call) post(&packets, ref, NULL, 0);
    return 0;
}

int MIDIClientCreate(String *name, void *function, void *context, Ref *result) {
    return create(CLIENT, name, NULL, result);
}

int MIDIClientCreateWithBlock(String *name, Ref *result, const Block *callback) {
    return create(CLIENT, name, callback, result);
}

int MIDIInputPortCreateWithBlock(Ref client, String *name, Ref *result, const Block *callback) {
    return create(INPUT_PORT, name, callback, result);
}

int MIDIOutputPortCreate(Ref client, String *name, Ref *result) {
    return create(OUTPUT_PORT, name, NULL, result);
}

int MIDISourceCreate(Ref client, String *name, Ref *result) {
    return create(SOURCE, name, NULL, result);
}

int MIDIDestinationCreateWithBlock(Ref client, String *name, Ref *result, const Block *callback) {
    return create(DESTINATION, name, callback, result);
}

int MIDIPortDispose(Ref port) { return dispose(port); }

int MIDIEndpointDispose(Ref endpoint) { return dispose(endpoint); }

int MIDIPortConnectSource(Ref port, Ref source, void *context) {
    LOCK_UNTIL_RETURN;
    if (!is(source, SOURCE)) return UNKNOWN_ENDPOINT;
    objects[port].connected_source = source;
    return 0;
}

static size_t count_of(Kind kind) {
    LOCK_UNTIL_RETURN;
    return live[kind].count;
}

static Ref nth_of(Kind kind, size_t index) {
    LOCK_UNTIL_RETURN;
    return index < live[kind].count ? live[kind].refs[index] : 0;
}

size_t MIDIGetNumberOfSources(void) { return count_of(SOURCE); }

size_t MIDIGetNumberOfDestinations(void) { return count_of(DESTINATION); }

Ref MIDIGetSource(size_t index) { return nth_of(SOURCE, index); }

Ref MIDIGetDestination(size_t index) { return nth_of(DESTINATION, index); }

/* ---- Properties ---- */

#define PROPERTY(key) String *kMIDIProperty##key = &(String){.references = 1, .text = #key}
PROPERTY(Name);
PROPERTY(DisplayName);
PROPERTY(UniqueID);
PROPERTY(DriverOwner);
PROPERTY(Manufacturer);
PROPERTY(Model);

int MIDIObjectGetIntegerProperty(Ref ref, String *key, int32_t *value) {
    LOCK_UNTIL_RETURN;
    if (is(ref, DISPOSED)) return OBJECT_NOT_FOUND;
    if (key != kMIDIPropertyUniqueID) return UNKNOWN_PROPERTY;
    *value = objects[ref].unique_id;
    return 0;
}

int MIDIObjectSetIntegerProperty(Ref ref, String *key, int32_t value) {
    LOCK_UNTIL_RETURN;
    if (is(ref, DISPOSED)) return OBJECT_NOT_FOUND;
    if (key != kMIDIPropertyUniqueID) return UNKNOWN_PROPERTY;
    for (Kind kind = SOURCE; kind <= DESTINATION; kind++) {
        for (size_t at = 0; at < live[kind].count; at++) {
            if (objects[live[kind].refs[at]].unique_id == value) return ID_NOT_UNIQUE;
        }
    }
    objects[ref].unique_id = value;
    return 0;
}

int MIDIObjectGetStringProperty(Ref ref, String *key, String **value) {
    LOCK_UNTIL_RETURN;
    if (is(ref, DISPOSED)) return OBJECT_NOT_FOUND;
    const char *text = NULL;
    if (key == kMIDIPropertyName || key == kMIDIPropertyDisplayName) {
        text = objects[ref].name->text;
    } else if (key == kMIDIPropertyDriverOwner && poses_as(ref, "IAC ")) {
        text = "com.apple.AppleMIDIIACDriver";
    } else if (key == kMIDIPropertyDriverOwner && poses_as(ref, "USB ")) {
        text = "com.apple.AppleMIDIUSBDriver";
    } else if (key == kMIDIPropertyManufacturer && poses_as(ref, "USB ")) {
        text = "Stand-in";
    }
    if (!text) return UNKNOWN_PROPERTY;
    *value = string_new(text, strlen(text));
    return 0;
}

/* ---- Packets ---- */

enum { HEADER_SIZE = offsetof(PacketList, data), START_OF_SYSEX = 0xF0, END_OF_SYSEX = 0xF7 };

void *MIDIPacketListInit(PacketList *list) {
    list->count = 0;
    return (char *)list + offsetof(PacketList, timestamp);
}

void *MIDIPacketListAdd(PacketList *list, size_t capacity, void *current, uint64_t timestamp,
                        size_t length, const uint8_t *data) {
    if (list->count > 0 || HEADER_SIZE + length > capacity) return NULL;
    list->count = 1;
    list->timestamp = timestamp;
    list->length = length;
    memcpy((char *)list + HEADER_SIZE, data, length);
    return current;
}

static bool is_sysex(const PacketList *list) {
    return list->data[0] < 0x80 || list->data[0] == START_OF_SYSEX || list->data[0] == END_OF_SYSEX;
}

/* CoreMIDI's rule is that a packet with SysEx holds nothing else. */
static bool is_legal(const PacketList *list) {
    if (list->count != 1 || list->length == 0 || list->length > MAX_PACKET) return false;
    for (int at = 1; at < list->length; at++) {
        bool is_end = list->data[at] == END_OF_SYSEX && at == list->length - 1;
        if (list->data[at] == START_OF_SYSEX) return false;
        if (is_sysex(list) && list->data[at] >= 0x80 && !is_end) return false;
    }
    return true;
}

/* Models the IAC bus as a leaky bucket, and returns whether it accepts these bytes. */
static bool bus_accepts(Object *bus, size_t bytes) {
    const uint64_t byte_time = UINT64_C(1000000000) / IAC_BYTES_PER_SECOND;
    uint64_t now = now_ns();
    uint64_t clear_at = (bus->bus_clear_at > now ? bus->bus_clear_at : now) + bytes * byte_time;
    if (clear_at > now + IAC_BUFFER * byte_time) return false;
    bus->bus_clear_at = clear_at;
    return true;
}

int MIDISend(Ref port, Ref destination, const PacketList *list) {
    LOCK_UNTIL_RETURN;
    if (!is_legal(list)) return INVALID_PARAMETER;
    await_space(&packets);
    if (!is(destination, DESTINATION)) return UNKNOWN_ENDPOINT;
    if (poses_as(destination, "IAC ") && !bus_accepts(&objects[destination], list->length)) {
        return 0;
    }

    PacketList copy;
    memcpy(&copy, list, HEADER_SIZE + list->length);
    bool continues = is_sysex(&copy) && copy.data[copy.length - 1] != END_OF_SYSEX;
    if (poses_as(destination, "USB ") && continues && copy.length % 3 != 0) copy.length--;
    post(&packets, destination, &copy, HEADER_SIZE + copy.length);
    return 0;
}

int MIDIReceived(Ref source, const PacketList *list) {
    LOCK_UNTIL_RETURN;
    if (!is_legal(list)) return INVALID_PARAMETER;
    await_space(&packets);
    for (size_t at = 0; at < live[INPUT_PORT].count; at++) {
        Ref port = live[INPUT_PORT].refs[at];
        if (objects[port].connected_source == source) {
            post(&packets, port, list, HEADER_SIZE + list->length);
        }
    }
    return 0;
}

/* The coremidi crate links these two, and midiio never calls them. */
int MIDISendEventList(void) { abort(); }

int MIDIReceivedEventList(void) { abort(); }
