/* The loops over one column or over integer codes. ids.py says what each of them computes. */
#include "arguments.h"

INLINE uint64_t scramble(uint64_t bits) {
    bits = (bits ^ bits >> 32) * 0x9E3779B97F4A7C15u;
    return bits ^ bits >> 29;
}

#define SALT 0xD1B54A32D192ED03u

typedef struct { uint64_t checksum; bool is_finite; } Survey;

/* Each value is mixed with its position. A product of two halves of 32 bits is what vector units offer.
 * A float is not finite if its exponent is all ones, and adding one to that carries into the sign. */
#define SURVEY_LOOP(type, stride) \
    for (Size i = 0; i < column.rows; i++, salt += SALT) { \
        type bits; \
        memcpy(&bits, column.data + i * (stride), sizeof bits); \
        uint64_t salted = bits + salt, high = salted >> 32; \
        sum += salted + (uint64_t)(uint32_t)(salted ^ high) * (uint32_t)high; \
        carried |= (bits & exponent) + one; \
    }
#define AS_SURVEY(type) \
    case sizeof(type): \
        if (column.stride == sizeof(type)) SURVEY_LOOP(type, sizeof(type)) else SURVEY_LOOP(type, column.stride) \
        break;

VECTORISED_INTEGERS static Survey survey_loop(Column column, uint64_t start) {
    uint64_t exponent = column.type == FLOAT64 ? 0x7FF0000000000000u : column.type == FLOAT32 ? 0x7F800000u : 0;
    uint64_t one = exponent & -exponent, sum = 0, carried = 0, salt = start * SALT;
    switch (column.size) { AS_SURVEY(uint64_t) AS_SURVEY(uint32_t) AS_SURVEY(uint16_t) AS_SURVEY(uint8_t) }
    return (Survey){sum, !(carried & (exponent + one))};
}

PyObject *survey(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *array;
    unsigned long long start;
    if (!PyArg_ParseTuple(arguments, "OK", &array, &start)) return NULL;
    Call call = {0};
    Survey found = {0};
    Column column = column_of(&call, array, ANY);
    WITHOUT_GIL(call, (found = survey_loop(column, start), true));
    if (call.failed) return finish(&call, NULL);
    return finish(&call, Py_BuildValue("Ki", (unsigned long long)found.checksum, found.is_finite));
}

/* A float is compared first, since converting one that is out of range is undefined. */
#define AS_OFFSETS(name, type) \
    case name: \
        for (Size i = 0; i < ids.rows; i++) { \
            type id; \
            memcpy(&id, ids.data + i * ids.stride, sizeof id); \
            if (name <= FLOAT32 && !((double)id > -0x1p63 && (double)id < 0x1p63)) return false; \
            uint64_t offset = (uint64_t)(int64_t)id - (uint64_t)low; \
            if (offset >= (uint64_t)span) return false; \
            codes[i] = (int32_t)offset; \
            present[offset] = 1; \
        } \
        return true;

static bool code_range_loop(Column ids, int64_t low, int32_t *codes, uint8_t *present, Size span) {
    switch (ids.type) {
        FOR_EACH_TYPE(AS_OFFSETS)
    default:
        return false;
    }
}

PyObject *code_range(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *array, *target, *marks;
    long long low;
    if (!PyArg_ParseTuple(arguments, "OLOO", &array, &low, &target, &marks)) return NULL;
    Call call = {0};
    Size span = ANY;
    Column ids = column_of(&call, array, ANY);
    int32_t *codes = vector_of(&call, target, INT32, &ids.rows, true);
    uint8_t *present = vector_of(&call, marks, BOOL, &span, true);
    WITHOUT_GIL(call, code_range_loop(ids, low, codes, present, span));
    return finish(&call, NULL);
}

/* Key i is the bytes offsets[i]..offsets[i+1]-1, or without offsets the i-th eight bytes. */
typedef struct { const uint8_t *bytes; const int64_t *offsets; Size nbytes, rows; } Keys;
typedef struct { const uint8_t *bytes; Size length; uint64_t hash; } Key;
typedef struct { uint64_t hash, head; int32_t number, length; } Slot; /* number 0 marks an empty slot */
#define AHEAD 32 /* keys whose slots are fetched together */

INLINE bool find_key(Keys keys, Size row, Key *key) {
    int64_t start = keys.offsets ? keys.offsets[row] : 8 * row, stop = keys.offsets ? keys.offsets[row + 1] : start + 8;
    if (start < 0 || stop < start || stop > keys.nbytes) return false;
    *key = (Key){keys.bytes + start, stop - start, 0};
    return true;
}

INLINE uint64_t word_at(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, 8);
    return word;
}

/* The last word of a longer key overlaps the one before it, which spares a loop over single bytes. */
INLINE uint64_t hash_of(Key key) {
    uint64_t hash = 0;
    if (key.length < 8) {
        for (Size at = 0; at < key.length; at++) hash = hash << 8 | key.bytes[at];
        return scramble(scramble(hash));
    }
    for (Size at = 0; at + 8 < key.length; at += 8) hash = scramble(hash + word_at(key.bytes + at));
    return scramble(scramble(hash + word_at(key.bytes + key.length - 8)));
}

/* Compares two keys of one length, which is above eight bytes. */
INLINE bool are_equal(Key a, Key b) {
    uint64_t differences = word_at(a.bytes + a.length - 8) ^ word_at(b.bytes + a.length - 8);
    for (Size at = 0; at + 8 < a.length; at += 8) differences |= word_at(a.bytes + at) ^ word_at(b.bytes + at);
    return !differences;
}

/* Goes on from the row *next until the rows end or the table is half full. Given what comes before it, the hash is a
 * permutation of a key's last word. A slot holds the first word too, so only keys above 16 bytes are compared. */
static bool code_keys_loop(Keys keys, Size *next, Size *count, Slot *slots, Size mask, int32_t *codes, int32_t *first) {
    Key batch[AHEAD], known;
    while (*next < keys.rows && 2 * (*count + AHEAD) <= mask) {
        Size size = keys.rows - *next < AHEAD ? keys.rows - *next : AHEAD;
        for (Size i = 0; i < size; i++) {
            if (!find_key(keys, *next + i, batch + i)) return false;
            batch[i].hash = hash_of(batch[i]);
            __builtin_prefetch(slots + (batch[i].hash & mask));
        }
        for (Key *key = batch; key < batch + size; key++, ++*next) {
            Slot *slot = slots + (key->hash & mask);
            uint64_t head = key->length > 8 ? word_at(key->bytes) : 0;
            for (Size probes = 0; slot->number; slot = slots + ((slot - slots + 1) & mask)) {
                if (probes++ > mask || outside((int64_t)slot->number - 1, *count)) return false;
                if (slot->hash != key->hash || slot->head != head || slot->length != key->length) continue;
                if (key->length <= 16) break;
                if (outside(first[slot->number - 1], keys.rows) || !find_key(keys, first[slot->number - 1], &known))
                    return false;
                if (known.length == key->length && are_equal(known, *key)) break;
            }
            if (!slot->number) {
                first[*count] = (int32_t)*next;
                *slot = (Slot){key->hash, head, (int32_t)++*count, (int32_t)key->length};
            }
            codes[*next] = slot->number - 1;
        }
    }
    return true;
}

static bool move_slots(const Slot *old, Size nold, Slot *slots, Size mask) {
    for (const Slot *from = old; from < old + nold; from++) {
        Size at = from->hash & mask;
        for (Size probes = 0; from->number && slots[at].number; at = (at + 1) & mask)
            if (probes++ > mask) return false;
        if (from->number) slots[at] = *from;
    }
    return true;
}

/* Moves the slots of an outgrown table to an empty one, and goes on. Returns the rows done and the keys seen. */
PyObject *code_keys(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *bytes, *offsets, *outgrown, *table, *target, *firsts;
    Size next, count, nold = ANY, nslots = ANY;
    if (!PyArg_ParseTuple(arguments, "OOOOOOnn", &bytes, &offsets, &outgrown, &table, &target, &firsts, &next, &count))
        return NULL;
    Call call = {0};
    Keys keys = {.nbytes = ANY, .rows = ANY};
    int32_t *codes = vector_of(&call, target, INT32, &keys.rows, true);
    int32_t *first = vector_of(&call, firsts, INT32, &keys.rows, true);
    keys.bytes = vector_of(&call, bytes, UINT8, &keys.nbytes, false);
    if (offsets != Py_None) keys.offsets = vector_of(&call, offsets, INT64, &(Size){keys.rows + 1}, false);
    const Slot *old = vector_of(&call, outgrown, UINT64, &nold, false);
    Slot *slots = vector_of(&call, table, UINT64, &nslots, true);
    require(&call, nslots >= 3 && !(nslots / 3 & (nslots / 3 - 1)), "The table's size must be a power of two.");
    require(&call, 0 <= count && count <= next && next <= keys.rows, "The rows are out of range.");
    Size mask = nslots / 3 - 1;
    WITHOUT_GIL(call, move_slots(old, nold / 3, slots, mask) &&
                      code_keys_loop(keys, &next, &count, slots, mask, codes, first));
    return finish(&call, call.failed ? NULL : Py_BuildValue("nn", next, count));
}

/* The rows whose code is among first..last-1. Threads take different levels, so no entry is shared. */
typedef struct { const int32_t *codes; Size rows, levels, first, last; } Share;

#define RUN 256

/* The share's rows among RUN consecutive ones. */
typedef struct { int32_t row[RUN], level[RUN]; int count; } Run;

/* Returns false for a code out of range. Rows are chosen without a branch, which shuffled codes would mispredict. */
VECTORISED_INTEGERS static bool choose_run(Share share, Size start, Run *run) {
    int size = share.rows - start < RUN ? (int)(share.rows - start) : RUN, count = 0;
    uint32_t low = UINT32_MAX, high = 0;
    for (int i = 0; i < size; i++) {
        uint32_t level = run->level[i] = share.codes[start + i];
        run->row[i] = (int32_t)start + i;
        low = level < low ? level : low;
        high = level > high ? level : high;
    }
    if (low >= share.first && high < share.last) count = size;
    else if (high >= share.first && low < share.last)
        for (int i = 0; i < size; i++) {
            int32_t level = run->level[count] = run->level[i];
            run->row[count] = (int32_t)start + i;
            count += !outside((int64_t)level - share.first, share.last - share.first);
        }
    run->count = count;
    return !outside(high, share.levels);
}

/* The whole body of a function: it runs the statements with each `row` of the share and its `level`, and returns
 * whether all codes were in range. */
#define FOR_EACH_ROW(share, ...) \
    Run run; \
    for (Size from = 0; from < (share).rows; from += RUN) { \
        if (!choose_run(share, from, &run)) return false; \
        for (int at = 0, count = run.count; at < count; at++) { \
            int32_t row = run.row[at], level = run.level[at]; \
            __VA_ARGS__ \
        } \
    } \
    return true

static Share share_of(Call *call, PyObject *codes, Size first, Size last) {
    Share share = {.rows = ANY, .levels = ANY, .first = first, .last = last};
    share.codes = vector_of(call, codes, INT32, &share.rows, false);
    require(call, 0 <= first && first <= last, "The levels are out of range.");
    return share;
}

static bool tabulate_loop(Share share, const int32_t *others, const double *weights, Table out) {
    FOR_EACH_ROW(share, {
        int32_t other = others ? others[row] : 0;
        if (outside(other, out.columns)) return false;
        out.data[level * out.stride + other] += weights ? weights[row] : 1;
    });
}

PyObject *tabulate(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *codes, *second, *shares, *target;
    Size first, last;
    if (!PyArg_ParseTuple(arguments, "OOOOnn", &codes, &second, &shares, &target, &first, &last)) return NULL;
    Call call = {0};
    Share share = share_of(&call, codes, first, last);
    const int32_t *others = codes_of(&call, second, share.rows);
    const double *weights = values_of(&call, shares, share.rows);
    Table out = table_of(&call, target, ANY, ANY, true);
    share.levels = out.rows;
    WITHOUT_GIL(call, tabulate_loop(share, others, weights, out));
    return finish(&call, NULL);
}

static bool sort_by_level_loop(Share share, Column given, int32_t *places, char *sorted, Size size) {
    FOR_EACH_ROW(share, {
        int32_t place = places[level];
        if (outside(place, size)) return false;
        if (given.size == 8) memcpy(sorted + 8 * (Size)place, given.data + row * given.stride, 8);
        else memcpy(sorted + 4 * (Size)place, given.data + row * given.stride, 4);
        places[level] = place + 1;
    });
}

/* `places` holds where each level's next value goes. */
PyObject *sort_by_level(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *codes, *values, *next, *target;
    Size first, last, size = ANY;
    if (!PyArg_ParseTuple(arguments, "OOOOnn", &codes, &values, &next, &target, &first, &last)) return NULL;
    Call call = {0};
    Share share = share_of(&call, codes, first, last);
    Column given = column_of(&call, values, share.rows);
    require(&call, given.type == INT32 || given.type == FLOAT64, "The values must be int32 or float64.");
    int32_t *places = vector_of(&call, next, INT32, &share.levels, true);
    char *sorted = vector_of(&call, target, given.type, &size, true);
    WITHOUT_GIL(call, sort_by_level_loop(share, given, places, sorted, size));
    return finish(&call, NULL);
}

static bool enclosing_levels_loop(Share share, const int32_t *outer, int32_t *enclosing) {
    enum { UNSEEN = -1, SEVERAL = -2 };
    FOR_EACH_ROW(share, {
        if (outer[row] < 0) return false;
        if (enclosing[level] != outer[row]) enclosing[level] = enclosing[level] == UNSEEN ? outer[row] : SEVERAL;
    });
}

PyObject *enclosing_levels(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *codes, *second, *target;
    Size first, last;
    if (!PyArg_ParseTuple(arguments, "OOOnn", &codes, &second, &target, &first, &last)) return NULL;
    Call call = {0};
    Share share = share_of(&call, codes, first, last);
    const int32_t *outer = vector_of(&call, second, INT32, &share.rows, false);
    int32_t *enclosing = vector_of(&call, target, INT32, &share.levels, true);
    WITHOUT_GIL(call, enclosing_levels_loop(share, outer, enclosing));
    return finish(&call, NULL);
}

static bool last_rows_loop(Share share, Size start, int32_t *rows) {
    FOR_EACH_ROW(share, { rows[level] = (int32_t)(start + row); });
}

PyObject *last_rows(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *codes, *target;
    Size first, last;
    int start;
    if (!PyArg_ParseTuple(arguments, "OiOnn", &codes, &start, &target, &first, &last)) return NULL;
    Call call = {0};
    Share share = share_of(&call, codes, first, last);
    int32_t *rows = vector_of(&call, target, INT32, &share.levels, true);
    WITHOUT_GIL(call, last_rows_loop(share, start, rows));
    return finish(&call, NULL);
}
