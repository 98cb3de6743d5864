/* An energy-sharing policy from esjax (decomposed). Its tables take 1112 bytes.
 * A slot is 3600 s. A unit of energy is 100 mJ. The clock is that of the trace's timestamps,
 * which name no time zone.
 *
 * Once in each slot, before sending, call either of
 *
 *     esjax_policy_act(queues, energy, context, random, action)
 *     esjax_policy_decide(queues, energy, harvest, modes, channels, random, action)
 *
 * queues: ESJAX_POLICY_NODES entries: what waits at each node at the start of the slot, in the
 *     system's whole units of data (the bits that its conversion gives). More than a buffer
 *     counts as full.
 * energy: the charge that may be spent, in the system's whole units of energy (those that
 *     its conversion takes), rounded down. More than ESJAX_POLICY_ENERGY_BUFFER counts as full.
 * random: gives 32 random bits. It is called only if ESJAX_POLICY_NEEDS_RANDOM is 1, and may
 *     otherwise be NULL.
 * action: ESJAX_POLICY_NODES entries are written: the units of energy that each node is to spend.
 *     None passes its node's peak, and together they never pass `energy`.
 * context: the value of harvest, below.
 * harvest, modes, channels: the inputs below, with ESJAX_POLICY_NODES entries in each array. Others
 *     are not read, and an array may be NULL for all 0. A value past its range counts as the
 *     last.
 * harvest: 0 to 23, the part of the day: (slots since midnight) * 24 / 24, rounded down. A
 *     day has 24 slots, and midnight is that of the trace's own clock.
 *
 * The result is 1, or 0 in a state that a table never saw, where greedy has acted.
 *
 * Node 0: a packet takes 1 units; it sends up to 4 a slot and holds 4.
 * Node 1: a packet takes 3 units; it sends up to 4 a slot and holds 4.
 *
 * esjax_policy_packets(node, channel, action[node], queues[node]) is the number of packets to
 *     send, and esjax_policy_packet_cost(node, channel) the units that the first one takes.
 * esjax_policy_capacitor_charge or esjax_policy_cell_charge, below, turns a voltage into `energy`.
 *     It rounds down. Measure with the radios off, and subtract the ADC's error.
 */
#ifndef ESJAX_POLICY_H
#define ESJAX_POLICY_H

#include <stdint.h>

/* On an AVR the tables stay in flash. Read an entry with ESJAX_POLICY_LOAD(table[i]). */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define ESJAX_POLICY_FLASH PROGMEM
#define ESJAX_POLICY_LOAD(x)                                                \
    ((__typeof__(x))(sizeof(x) == 1   ? pgm_read_byte(&(x))          \
                     : sizeof(x) == 2 ? pgm_read_word(&(x))          \
                                      : pgm_read_dword(&(x))))
#else
#define ESJAX_POLICY_FLASH
#define ESJAX_POLICY_LOAD(x) (x)
#endif

#define ESJAX_POLICY_NODES 2
#define ESJAX_POLICY_DATA_BUFFER 4
#define ESJAX_POLICY_ENERGY_BUFFER 35
#define ESJAX_POLICY_CONTEXTS 24
#define ESJAX_POLICY_NEEDS_RANDOM 0
#define ESJAX_POLICY_BYTES 1112
#define ESJAX_POLICY_IS_TABLE 0
#define ESJAX_POLICY_BUFFER(i) ((void)(i), UINT32_C(4))
#define ESJAX_POLICY_SENDERS 2
#define ESJAX_POLICY_LEVELS 5
#define ESJAX_POLICY_FRACTION 0
#define ESJAX_POLICY_FIRST_CURVE(i) ((uint32_t)ESJAX_POLICY_LOAD(esjax_policy_first_curve_table[i]))
#define ESJAX_POLICY_STATES(i) ((void)(i), UINT32_C(1))
#define ESJAX_POLICY_MODES(i) ((void)(i), UINT32_C(1))
#define ESJAX_POLICY_KNOWN_STATES(i) ((void)(i), UINT32_C(1))
#define ESJAX_POLICY_SUCCESS(i) ((void)(i), UINT32_C(32768))
#define ESJAX_POLICY_TARIFFS 24
#define ESJAX_POLICY_START(i) ((uint32_t)ESJAX_POLICY_LOAD(esjax_policy_start_table[i]))
#define ESJAX_POLICY_PRICE 0
#define ESJAX_POLICY_PRICE_LOG (-1966080)
#define ESJAX_POLICY_IS_PACKED 1
#define ESJAX_POLICY_KNOTS 24
#define ESJAX_POLICY_MOST_STATES 1
#define ESJAX_POLICY_COST_LOG 2359296
#define ESJAX_POLICY_FILL_LOG 708618
#define ESJAX_POLICY_MIDDLE 26214
#define ESJAX_POLICY_OWING_LOG (-127302)
#define ESJAX_POLICY_MOST_OWED 189097
#define ESJAX_POLICY_MOST_WORTH 5672908

static const uint8_t esjax_policy_levels[10] ESJAX_POLICY_FLASH = {
    0,1,2,3,4,0,3,6,9,12
};
static const uint8_t esjax_policy_bits[10] ESJAX_POLICY_FLASH = {
    0,1,2,3,4,0,1,2,3,4
};
static const uint8_t esjax_policy_first_curve_table[2] ESJAX_POLICY_FLASH = {
    0,1
};
static const uint32_t esjax_policy_powers[33] ESJAX_POLICY_FLASH = {
    1073741824,1097253708,1121280436,1145833280,1170923762,1196563654,1222764986,1249540052,1276901417,1304861917,1333434672,1362633090,1392470869,1422962010,1454120821,1485961921,
    1518500250,1551751076,1585730000,1620452965,1655936265,1692196547,1729250827,1767116489,1805811301,1845353420,1885761398,1927054196,1969251188,2012372174,2056437387,2101467502,
    2147483648
};
static const int16_t esjax_policy_tariffs[144] ESJAX_POLICY_FLASH = {
    -4666,-16403,-639,0,0,-1756,-5325,-16403,-639,0,0,-1756,-5985,-16403,-639,0,
    0,-1756,-6644,-16403,-639,0,0,-1756,-7304,-16403,-639,0,0,-1756,-7964,-16403,
    -639,0,0,-1756,-8623,-16403,-639,0,0,-1756,-8744,-16403,-639,0,0,-1756,
    -8361,-16403,-639,0,0,-1756,-7547,-16403,-639,0,0,-1756,-6402,-16403,-639,0,
    0,-1756,-5048,-16403,-639,0,0,-1756,-3624,-16403,-639,0,0,-1756,-2270,-16403,
    -639,0,0,-1756,-1125,-16403,-639,0,0,-1756,-311,-16403,-639,0,0,-1756,
    72,-16403,-639,0,0,-1756,-48,-16403,-639,0,0,-1756,-708,-16403,-639,0,
    0,-1756,-1368,-16403,-639,0,0,-1756,-2027,-16403,-639,0,0,-1756,-2687,-16403,
    -639,0,0,-1756,-3346,-16403,-639,0,0,-1756,-4006,-16403,-639,0,0,-1756
};
static const uint16_t esjax_policy_values[240] ESJAX_POLICY_FLASH = {
    0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,
    0,0,0,0,0,0,0,0,1568,1666,1829,2100,2550,3298,4543,6611,
    9122,11982,14513,17425,20596,23328,25008,25008,25008,25008,25008,25008,25008,25008,25008,25008,
    3137,3333,3658,4200,5100,6596,8639,10707,13218,16078,18609,21521,24692,27424,29104,29104,
    29104,29104,29104,29104,29104,29104,29104,29104,25062,25068,25078,25095,25123,25170,25248,25377,
    25592,25950,26544,27532,28924,30290,31346,31346,31346,31346,31346,31346,31346,31346,31346,31346,
    29109,29112,29117,29125,29139,29163,29202,29266,29374,29553,29850,30344,31166,32532,33178,33178,
    33178,33178,33178,33178,33178,33178,33178,33178,0,0,0,0,0,0,0,0,
    0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,
    14508,14581,14703,14906,15244,15805,16561,17337,18626,20626,22408,24974,27439,30104,33140,35972,
    38773,41824,45067,47773,50712,53479,53479,53479,21732,21769,21830,21931,22100,22380,22846,23621,
    24743,25814,27595,29614,32076,34469,37368,40198,42931,45949,49176,51880,54811,57564,57564,57564,
    33133,33140,33151,33170,33202,33254,33340,33484,33724,34122,34784,35886,37290,38812,41152,43256,
    45905,48813,51401,54334,57510,59707,59707,59707,45298,45299,45301,45304,45309,45317,45331,45354,
    45391,45454,45559,45732,46021,46501,47300,48627,49993,51829,54064,56601,59081,61640,61640,61640
};
static const int32_t esjax_policy_knots[24] ESJAX_POLICY_FLASH = {
    -903941,-855868,-807794,-759721,-711647,-663573,-615500,-567426,-519353,-471279,-423206,-375132,-327059,-278985,-230912,-182838,
    -134764,-86691,-38617,9456,57530,105603,153677,201750
};
static const int32_t esjax_policy_gaps[23] ESJAX_POLICY_FLASH = {
    1019277,1019279,1019277,1019279,1019279,1019277,1019279,1019277,1019279,1019277,1019279,1019277,1019279,1019277,1019279,1019279,
    1019277,1019279,1019277,1019279,1019277,1019279,1019277
};
static const uint8_t esjax_policy_start_table[2] ESJAX_POLICY_FLASH = {
    0,5
};

/* The inputs of one decision, each within its range. */
typedef struct {
    uint32_t queues[ESJAX_POLICY_NODES], energy, context, harvest;
    const uint8_t *modes, *channels;
} esjax_policy_slot;

static inline uint32_t esjax_policy_least(uint32_t first, uint32_t second) {
    return first < second ? first : second;
}

static inline void esjax_policy_read(esjax_policy_slot *slot, const uint32_t *queues, uint32_t energy) {
    uint32_t i;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) slot->queues[i] = esjax_policy_least(queues[i], ESJAX_POLICY_BUFFER(i));
    slot->energy = esjax_policy_least(energy, ESJAX_POLICY_ENERGY_BUFFER);
    slot->context = slot->harvest = 0;
    slot->modes = slot->channels = 0;
}

/* A node's entry in the modes or the channels, of which it has `count`. */
static inline uint32_t esjax_policy_entry(const uint8_t *row, uint32_t node, uint32_t count) {
    return row ? esjax_policy_least(row[node], count - 1) : 0;
}

static inline uint32_t esjax_policy_channel(const esjax_policy_slot *slot, uint32_t node) {
    return esjax_policy_entry(slot->channels, node, ESJAX_POLICY_STATES(node));
}

/* The node's row in tables of what energy buys. Equal nodes share their rows. */
static inline uint32_t esjax_policy_curve(const esjax_policy_slot *slot, uint32_t node) {
    return ESJAX_POLICY_FIRST_CURVE(node) + esjax_policy_channel(slot, node);
}

/* A "log" is a logarithm to base 2, in steps of 1 / ESJAX_POLICY_ONE. Products stop at ESJAX_POLICY_HUGE. */
#define ESJAX_POLICY_ONE INT32_C(65536)
#define ESJAX_POLICY_HUGE (UINT64_C(1) << 60)

static inline int32_t esjax_policy_bit_length(uint64_t x) {
    uint32_t word = (uint32_t)(x >> 32 ? x >> 32 : x);
    int32_t length = x >> 32 ? 32 : 0, step;
    for (step = 16; step > 0; step /= 2) {
        if (word >> step) {
            word >>= step;
            length += step;
        }
    }
    return length + (int32_t)word;
}

static inline int64_t esjax_policy_clip(int64_t x, int64_t low, int64_t high) {
    return x < low ? low : x > high ? high : x;
}

/* x / 2^bits. C leaves the shift of a negative number to the compiler, and dividing is slow. */
static inline int64_t esjax_policy_down(int64_t x, int32_t bits) {
    return x < 0 ? -(-x >> bits) : x >> bits;
}

/* x * count, for a count below 2^31. */
static inline uint64_t esjax_policy_times(uint64_t x, uint32_t count) {
    if (x >> 32 && ((x >> 32) * count) >> 28) return ESJAX_POLICY_HUGE;
    x *= count;
    return x < ESJAX_POLICY_HUGE ? x : ESJAX_POLICY_HUGE;
}

/* x * 2^log. */
static inline uint64_t esjax_policy_scaled(uint64_t x, int32_t log) {
    uint32_t part = (uint32_t)log & 65535u, low = ESJAX_POLICY_LOAD(esjax_policy_powers[part >> 11]);
    int32_t shift = (log - (int32_t)part) / ESJAX_POLICY_ONE - 30;
    if (x >> 32) {
        int32_t excess = esjax_policy_bit_length(x >> 32);
        x >>= excess;
        shift += excess;
    }
    x *= low + ((ESJAX_POLICY_LOAD(esjax_policy_powers[(part >> 11) + 1]) - low) >> 11) * (part & 2047u);
    if (x == 0 || shift <= -64) return 0;
    if (shift > 0) return shift >= 60 || x >> (60 - shift) ? ESJAX_POLICY_HUGE : x << shift;
    x >>= -shift;
    return x < ESJAX_POLICY_HUGE ? x : ESJAX_POLICY_HUGE;
}

/* A level is an amount of energy that buys more than any smaller one. Level 0 is nothing, and a
 * short row repeats its last. Its mean bits have ESJAX_POLICY_FRACTION binary places. */
static inline uint32_t esjax_policy_row(const esjax_policy_slot *slot, uint32_t node) {
    return esjax_policy_curve(slot, node) * ESJAX_POLICY_LEVELS;
}

/* The first level that empties the queue, or else the last. */
static inline uint32_t esjax_policy_reach(uint32_t row, uint32_t queue) {
    uint32_t level = 0;
    while (level + 1 < ESJAX_POLICY_LEVELS && ESJAX_POLICY_LOAD(esjax_policy_levels[row + level + 1]) > ESJAX_POLICY_LOAD(esjax_policy_levels[row + level]) &&
           (uint32_t)ESJAX_POLICY_LOAD(esjax_policy_bits[row + level]) >> ESJAX_POLICY_FRACTION < queue)
        level++;
    return level;
}

/* Each node has values of its backlog at a few prices of energy, the knots. The price follows the
 * charge and the harvest's context, and the worth of a unit also follows the queues. */
typedef struct {
    const esjax_policy_slot *slot;
    uint64_t first, more;
    uint32_t knot, part; /* the price lies this far from the knot to the next */
    int32_t worth, steepness; /* logs */
} esjax_policy_view;

static inline int32_t esjax_policy_value(uint32_t cell) {
    uint32_t code = ESJAX_POLICY_LOAD(esjax_policy_values[cell]);
#if ESJAX_POLICY_IS_PACKED /* 12 bits below a leading 1, and 4 that shift them */
    if (code >> 12) code = ((code & 4095u) | 4096u) << ((code >> 12) - 1);
#endif
    return (int32_t)code;
}

/* The place of a backlog's value at the lower knot. */
static inline uint32_t esjax_policy_cell(const esjax_policy_view *view, uint32_t node, uint32_t backlog) {
    uint32_t states = ESJAX_POLICY_KNOWN_STATES(node);
    uint32_t row = esjax_policy_entry(view->slot->modes, node, ESJAX_POLICY_MODES(node)) * states +
                   esjax_policy_entry(view->slot->channels, node, states);
    return (ESJAX_POLICY_START(node) + row * (ESJAX_POLICY_BUFFER(node) + 1) + backlog) * ESJAX_POLICY_KNOTS + view->knot;
}

/* The log of the markup for the energy that the queues will take: their values' slope in price. */
static inline int64_t esjax_policy_owed(const esjax_policy_view *view, int32_t owing, int32_t price) {
    int64_t rises = 0, size;
    uint32_t i;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) {
        uint32_t cell = esjax_policy_cell(view, i, view->slot->queues[i]);
        rises += esjax_policy_value(cell + 1) - esjax_policy_value(cell);
    }
    rises *= owing;
    size = (int64_t)esjax_policy_scaled((uint64_t)(rises < 0 ? -rises : rises),
                                 ESJAX_POLICY_OWING_LOG - price - ESJAX_POLICY_LOAD(esjax_policy_gaps[view->knot]));
    return esjax_policy_clip(rises < 0 ? -size : size, -ESJAX_POLICY_MOST_OWED, ESJAX_POLICY_MOST_OWED);
}

/* A tariff's logs are in steps of 1 / 1024. */
static inline uint32_t esjax_policy_look(esjax_policy_view *view, uint32_t (*random)(void)) {
    uint32_t at = 6 * esjax_policy_least(view->slot->harvest, ESJAX_POLICY_TARIFFS - 1);
    int64_t share = (int64_t)esjax_policy_scaled(view->slot->energy, ESJAX_POLICY_FILL_LOG);
    int64_t fill = esjax_policy_clip(share, 0, INT64_C(1) << 36) - ESJAX_POLICY_MIDDLE;
    int64_t level = INT64_C(64) * ESJAX_POLICY_LOAD(esjax_policy_tariffs[at]) + esjax_policy_down(fill * ESJAX_POLICY_LOAD(esjax_policy_tariffs[at + 1]), 10);
    int64_t markup =
        INT64_C(64) * ESJAX_POLICY_LOAD(esjax_policy_tariffs[at + 2]) + esjax_policy_down(fill * ESJAX_POLICY_LOAD(esjax_policy_tariffs[at + 3]), 10);
    int32_t price = (int32_t)esjax_policy_clip(level, ESJAX_POLICY_LOAD(esjax_policy_knots[0]), ESJAX_POLICY_LOAD(esjax_policy_knots[ESJAX_POLICY_KNOTS - 1]));
    for (view->knot = 0; price > ESJAX_POLICY_LOAD(esjax_policy_knots[view->knot + 1]);) view->knot++;
    view->part = (uint32_t)esjax_policy_scaled((uint64_t)(price - ESJAX_POLICY_LOAD(esjax_policy_knots[view->knot])),
                                        16 * ESJAX_POLICY_ONE - ESJAX_POLICY_LOAD(esjax_policy_gaps[view->knot]));
    markup += esjax_policy_owed(view, ESJAX_POLICY_LOAD(esjax_policy_tariffs[at + 4]), price);
    view->worth = (int32_t)esjax_policy_clip(level + markup, -ESJAX_POLICY_MOST_WORTH, ESJAX_POLICY_MOST_WORTH);
    view->steepness = INT32_C(64) * ESJAX_POLICY_LOAD(esjax_policy_tariffs[at + 5]);
    (void)random;
    return view->slot->energy;
}

static inline int64_t esjax_policy_cost(const esjax_policy_view *view, uint32_t node, uint32_t backlog) {
    uint32_t cell = esjax_policy_cell(view, node, backlog);
    uint32_t state = esjax_policy_entry(view->slot->channels, node, ESJAX_POLICY_KNOWN_STATES(node));
    int64_t low = esjax_policy_value(cell), rise = esjax_policy_value(cell + 1) - low;
    return (low + esjax_policy_down(rise * view->part, 16)) *
           ESJAX_POLICY_SUCCESS(node * ESJAX_POLICY_MOST_STATES + state);
}

static inline void esjax_policy_set_prices(esjax_policy_view *view, int32_t log) {
    int32_t worth = view->worth + ESJAX_POLICY_COST_LOG + log;
    view->first = esjax_policy_scaled(ESJAX_POLICY_PRICE, ESJAX_POLICY_PRICE_LOG + log) + esjax_policy_scaled(1, worth);
    view->more = esjax_policy_scaled(1, worth + view->steepness - ESJAX_POLICY_ONE);
}

static inline uint64_t esjax_policy_rise(const esjax_policy_view *view, uint32_t spent) {
    return esjax_policy_times(view->more, spent);
}

/* What each node gains by each level above 0, scaled so that the largest has 30 bits. A row ends
 * early at -1. Prices of energy are on the same scale, with 16 binary places. */
typedef struct {
    esjax_policy_view view;
    uint64_t top; /* no price above this buys anything */
    uint32_t budget;
    int32_t gains[ESJAX_POLICY_NODES][ESJAX_POLICY_LEVELS - 1];
} esjax_policy_problem;

static inline int64_t esjax_policy_spending(const esjax_policy_problem *problem, uint32_t spent) {
    return (int64_t)esjax_policy_times(problem->view.first + esjax_policy_rise(&problem->view, spent), spent);
}

/* A node's mean cost after it has bought these bits. */
static inline int64_t esjax_policy_after(const esjax_policy_view *view, uint32_t node, uint32_t bits) {
    uint32_t whole = bits >> ESJAX_POLICY_FRACTION, part = bits - (whole << ESJAX_POLICY_FRACTION);
    uint32_t queue = view->slot->queues[node], backlog = queue - esjax_policy_least(whole, queue);
    int64_t cost = esjax_policy_cost(view, node, backlog);
    if (part == 0 || backlog == 0) return cost;
    return cost - esjax_policy_down((cost - esjax_policy_cost(view, node, backlog - 1)) * part, ESJAX_POLICY_FRACTION);
}

/* Fills in the gains and the prices. The result is 0 if there is nothing to gain. */
static inline int esjax_policy_weigh(esjax_policy_problem *problem) {
    const esjax_policy_view *view = &problem->view;
    int64_t most = 0;
    int32_t shift;
    uint32_t i, level;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) {
        uint32_t row = esjax_policy_row(view->slot, i);
        uint32_t bits = ESJAX_POLICY_LOAD(esjax_policy_bits[row + esjax_policy_reach(row, view->slot->queues[i])]);
        int64_t gain = bits ? esjax_policy_after(view, i, 0) - esjax_policy_after(view, i, bits) : 0;
        if (gain > most) most = gain;
    }
    if (most == 0) return 0;
    shift = esjax_policy_bit_length((uint64_t)most) - 30;
    problem->top = 0;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) {
        uint32_t row = esjax_policy_row(view->slot, i), reach = esjax_policy_reach(row, view->slot->queues[i]);
        int64_t now = reach ? esjax_policy_after(view, i, 0) : 0, gain = 0;
        uint64_t sum = 0;
        for (level = 1; level < ESJAX_POLICY_LEVELS; level++) {
            int fits = level <= reach && ESJAX_POLICY_LOAD(esjax_policy_levels[row + level]) <= problem->budget;
            if (level <= reach) {
                gain = esjax_policy_clip(now - esjax_policy_after(view, i, ESJAX_POLICY_LOAD(esjax_policy_bits[row + level])), 0, most);
                gain = shift > 0 ? gain >> shift : gain << -shift;
            }
            problem->gains[i][level - 1] = fits ? (int32_t)gain : -1;
            sum += (uint64_t)gain;
        }
        if (sum > problem->top) problem->top = sum;
    }
    esjax_policy_set_prices(&problem->view, (16 - shift) * ESJAX_POLICY_ONE);
    return 1;
}

/* Each node takes the level that pays best, after what those before it have spent. */
static inline void esjax_policy_allocate(const esjax_policy_problem *problem, uint32_t *chosen) {
    uint32_t spent = 0, i, level;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) {
        const int32_t *gains = problem->gains[i];
        uint32_t row = esjax_policy_row(problem->view.slot, i);
        int64_t best = -esjax_policy_spending(problem, spent);
        for (level = 1; level < ESJAX_POLICY_LEVELS && gains[level - 1] >= 0; level++) {
            uint32_t total = spent + ESJAX_POLICY_LOAD(esjax_policy_levels[row + level]);
            int64_t net = (int64_t)gains[level - 1] * ESJAX_POLICY_ONE - esjax_policy_spending(problem, total);
            if (total <= problem->budget && net > best) {
                best = net;
                chosen[i] = level;
            }
        }
        spent += ESJAX_POLICY_LOAD(esjax_policy_levels[row + chosen[i]]);
    }
}

/* Leaves the least sum of each node's cost of its backlog, and the cost of the energy spent. */
static inline int esjax_policy_choose(const esjax_policy_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    esjax_policy_problem problem;
    uint32_t i;
    problem.view.slot = slot;
    problem.budget = esjax_policy_look(&problem.view, random);
    for (i = 0; i < ESJAX_POLICY_NODES; i++) action[i] = 0;
    if (problem.budget && esjax_policy_weigh(&problem)) {
#ifdef ESJAX_POLICY_PRESELECTS
        esjax_policy_keep_senders(&problem);
#endif
        esjax_policy_allocate(&problem, action);
    }
    for (i = 0; i < ESJAX_POLICY_NODES; i++) action[i] = ESJAX_POLICY_LOAD(esjax_policy_levels[esjax_policy_row(slot, i) + action[i]]);
    return 1;
}

static inline int esjax_policy_decide(const uint32_t *queues, uint32_t energy, uint32_t harvest,
                               const uint8_t *modes, const uint8_t *channels,
                               uint32_t (*random)(void), uint32_t *action) {
    esjax_policy_slot slot;
    esjax_policy_read(&slot, queues, energy);
    slot.harvest = harvest;
    slot.modes = modes;
    slot.channels = channels;
    return esjax_policy_choose(&slot, random, action);
}

static inline int esjax_policy_act(const uint32_t *queues, uint32_t energy, uint32_t context,
                            uint32_t (*random)(void), uint32_t *action) {
    uint8_t modes[ESJAX_POLICY_NODES], channels[ESJAX_POLICY_NODES];
    uint32_t i;
    esjax_policy_slot slot;
    esjax_policy_read(&slot, queues, energy);
    for (i = 0; i < ESJAX_POLICY_NODES; i++) modes[i] = channels[i] = 0;
    slot.modes = modes;
    slot.channels = channels;
    slot.context = context;
    slot.harvest = context % 24;
    return esjax_policy_choose(&slot, random, action);
}

/* The start of a node's row of levels. `channel` is the state of its link, or 0 if it has none. */
static inline uint32_t esjax_policy_link_row(uint32_t node, uint32_t channel) {
    return (ESJAX_POLICY_FIRST_CURVE(node) + esjax_policy_least(channel, ESJAX_POLICY_STATES(node) - 1)) * ESJAX_POLICY_LEVELS;
}

/* The units of energy that a node's first packet takes, or 0 if it cannot send. */
static inline uint32_t esjax_policy_packet_cost(uint32_t node, uint32_t channel) {
    return ESJAX_POLICY_LOAD(esjax_policy_levels[esjax_policy_link_row(node, channel) + 1]);
}

/* The packets that a node sends with the `units` of its action, when `queue` are waiting. */
static inline uint32_t esjax_policy_packets(uint32_t node, uint32_t channel, uint32_t units,
                                     uint32_t queue) {
    uint32_t row = esjax_policy_link_row(node, channel), level = ESJAX_POLICY_LEVELS - 1;
    while (ESJAX_POLICY_LOAD(esjax_policy_levels[row + level]) > units) level--;
    return esjax_policy_least(ESJAX_POLICY_LOAD(esjax_policy_bits[row + level]), queue);
}

/* The charge of a capacitor that is empty at `empty_mv` and full at `full_mv`, rounded down. */
static inline uint32_t esjax_policy_capacitor_charge(uint16_t millivolts, uint16_t empty_mv,
                                              uint16_t full_mv) {
    uint32_t low = (uint32_t)empty_mv * empty_mv, high = (uint32_t)full_mv * full_mv;
    if (millivolts <= empty_mv) return 0;
    if (millivolts >= full_mv) return ESJAX_POLICY_ENERGY_BUFFER;
    return (uint32_t)((uint64_t)ESJAX_POLICY_ENERGY_BUFFER * ((uint32_t)millivolts * millivolts - low) /
                      (high - low));
}

/* The charge of a cell, rounded down. `curve` holds its rising open-circuit millivolts at two or
 * more `points`, which are evenly spaced in energy from empty to full. */
static inline uint32_t esjax_policy_cell_charge(uint16_t millivolts, const uint16_t *curve,
                                         uint8_t points) {
    uint32_t below = 0, span;
    if (points < 2 || millivolts <= curve[0]) return 0;
    if (millivolts >= curve[points - 1]) return ESJAX_POLICY_ENERGY_BUFFER;
    while (millivolts >= curve[below + 1]) below++;
    span = (uint32_t)curve[below + 1] - curve[below];
    return (uint32_t)((uint64_t)ESJAX_POLICY_ENERGY_BUFFER * (below * span + millivolts - curve[below]) /
                      (span * (points - 1u)));
}

#ifdef ESJAX_POLICY_FULL_MV
static inline uint32_t esjax_policy_charge(uint16_t millivolts) {
    return esjax_policy_capacitor_charge(millivolts, ESJAX_POLICY_EMPTY_MV, ESJAX_POLICY_FULL_MV);
}
#endif

#endif
