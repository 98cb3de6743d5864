/* An energy-sharing policy from esjax (decomposed). Its tables take 1112 bytes.
 * A slot is 3600 s. A unit of energy is 100 mJ.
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
 */
#ifndef ESJAX_POLICY_H
#define ESJAX_POLICY_H

#include <stdint.h>

#define ESJAX_POLICY_NODES 2
#define ESJAX_POLICY_DATA_BUFFER 4
#define ESJAX_POLICY_ENERGY_BUFFER 35
#define ESJAX_POLICY_CONTEXTS 24
#define ESJAX_POLICY_NEEDS_RANDOM 0
#define ESJAX_POLICY_BYTES 1112
#define ESJAX_POLICY_IS_TABLE 0
#define ESJAX_POLICY_BUFFER(i) ((void)(i), UINT32_C(4))
#define ESJAX_POLICY_LEVELS 5
#define ESJAX_POLICY_FRACTION 0
#define ESJAX_POLICY_FIRST_KIND(i) ((uint32_t)esjax_policy_first_kind_table[i])
#define ESJAX_POLICY_STATES(i) ((void)(i), UINT32_C(1))
#define ESJAX_POLICY_MODES(i) ((void)(i), UINT32_C(1))
#define ESJAX_POLICY_KNOWN_STATES(i) ((void)(i), UINT32_C(1))
#define ESJAX_POLICY_SUCCESS(i) ((void)(i), UINT32_C(32768))
#define ESJAX_POLICY_TARIFFS 24
#define ESJAX_POLICY_START(i) ((uint32_t)esjax_policy_start_table[i])
#define ESJAX_POLICY_PRICE 0
#define ESJAX_POLICY_PRICE_LOG (-1966080)
#define ESJAX_POLICY_IS_PACKED 1
#define ESJAX_POLICY_KNOTS 24
#define ESJAX_POLICY_MOST_STATES 1
#define ESJAX_POLICY_COST_LOG 2359296
#define ESJAX_POLICY_FILL_LOG 708714
#define ESJAX_POLICY_MIDDLE 26214
#define ESJAX_POLICY_OWING_LOG (-127302)
#define ESJAX_POLICY_MOST_OWED 189097
#define ESJAX_POLICY_MOST_WORTH 5672908

static const uint8_t esjax_policy_levels[10] = {
    0,1,2,3,4,0,3,6,9,12
};
static const uint8_t esjax_policy_bits[10] = {
    0,1,2,3,4,0,1,2,3,4
};
static const uint8_t esjax_policy_first_kind_table[2] = {
    0,1
};
static const uint32_t esjax_policy_powers[33] = {
    1073741824,1097253708,1121280436,1145833280,1170923762,1196563654,1222764986,1249540052,1276901417,1304861917,1333434672,1362633090,1392470869,1422962010,1454120821,1485961921,
    1518500250,1551751076,1585730000,1620452965,1655936265,1692196547,1729250827,1767116489,1805811301,1845353420,1885761398,1927054196,1969251188,2012372174,2056437387,2101467502,
    2147483648
};
static const int16_t esjax_policy_tariffs[144] = {
    -5120,-20150,-986,0,0,-1450,-6144,-20150,-986,0,0,-1450,-7168,-20150,-986,0,
    0,-1450,-8192,-20150,-986,0,0,-1450,-9216,-20150,-986,0,0,-1450,-10240,-20150,
    -986,0,0,-1450,-11264,-20150,-986,0,0,-1450,-11451,-20150,-986,0,0,-1450,
    -10857,-20150,-986,0,0,-1450,-9593,-20150,-986,0,0,-1450,-7815,-20150,-986,0,
    0,-1450,-5713,-20150,-986,0,0,-1450,-3502,-20150,-986,0,0,-1450,-1400,-20150,
    -986,0,0,-1450,378,-20150,-986,0,0,-1450,1642,-20150,-986,0,0,-1450,
    2236,-20150,-986,0,0,-1450,2049,-20150,-986,0,0,-1450,1025,-20150,-986,0,
    0,-1450,1,-20150,-986,0,0,-1450,-1023,-20150,-986,0,0,-1450,-2047,-20150,
    -986,0,0,-1450,-3071,-20150,-986,0,0,-1450,-4095,-20150,-986,0,0,-1450
};
static const uint16_t esjax_policy_values[240] = {
    0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,
    0,0,0,0,0,0,0,0,1327,1411,1553,1790,2187,2852,3967,5836,
    8579,11203,13943,17005,20090,22869,24045,24045,24045,24045,24045,24045,24045,24045,24045,24045,
    2653,2822,3105,3579,4374,5705,7935,9932,12675,15299,18039,21101,24186,26965,28141,28141,
    28141,28141,28141,28141,28141,28141,28141,28141,24135,24146,24164,24193,24243,24326,24465,24638,
    24833,25161,25710,26631,28174,29715,30303,30303,30303,30303,30303,30303,30303,30303,30303,30303,
    28148,28154,28163,28177,28202,28244,28313,28430,28626,28813,29088,29548,30319,31611,32199,32199,
    32199,32199,32199,32199,32199,32199,32199,32199,0,0,0,0,0,0,0,0,
    0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,
    14556,14619,14725,14903,15201,15700,16460,17161,18335,20302,22039,24688,27001,29775,32895,35616,
    38519,41649,44849,47633,50639,53522,53522,53522,21779,21810,21863,21952,22101,22350,22768,23468,
    24608,25591,27237,29334,31645,34142,37125,39843,42679,45775,48972,51740,54738,57608,57608,57608,
    33177,33182,33192,33209,33236,33283,33360,33491,33709,34074,34686,35712,37147,38587,40980,43001,
    45722,48559,51233,54232,57456,59772,59772,59772,45341,45342,45344,45347,45351,45358,45370,45391,
    45425,45483,45580,45741,46012,46467,47228,48503,49896,51686,53967,56480,59018,61683,61683,61683
};
static const int32_t esjax_policy_knots[24] = {
    -919766,-870964,-822161,-773359,-724556,-675753,-626951,-578148,-529345,-480543,-431740,-382937,-334135,-285332,-236530,-187727,
    -138924,-90122,-41319,7484,56286,105089,153892,202694
};
static const int32_t esjax_policy_gaps[23] = {
    1020700,1020702,1020700,1020702,1020702,1020700,1020702,1020702,1020700,1020702,1020702,1020700,1020702,1020700,1020702,1020702,
    1020700,1020702,1020702,1020700,1020702,1020702,1020700
};
static const uint8_t esjax_policy_start_table[2] = {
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
static inline uint32_t esjax_policy_kind(const esjax_policy_slot *slot, uint32_t node) {
    return ESJAX_POLICY_FIRST_KIND(node) + esjax_policy_channel(slot, node);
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
    uint32_t part = (uint32_t)log & 65535u, low = esjax_policy_powers[part >> 11];
    int32_t shift = (log - (int32_t)part) / ESJAX_POLICY_ONE - 30;
    if (x >> 32) {
        int32_t excess = esjax_policy_bit_length(x >> 32);
        x >>= excess;
        shift += excess;
    }
    x *= low + ((esjax_policy_powers[(part >> 11) + 1] - low) >> 11) * (part & 2047u);
    if (x == 0 || shift <= -64) return 0;
    if (shift > 0) return shift >= 60 || x >> (60 - shift) ? ESJAX_POLICY_HUGE : x << shift;
    x >>= -shift;
    return x < ESJAX_POLICY_HUGE ? x : ESJAX_POLICY_HUGE;
}

/* A level is an amount of energy that buys more than any smaller one. Level 0 is nothing, and a
 * short row repeats its last. Its mean bits have ESJAX_POLICY_FRACTION binary places. */
static inline uint32_t esjax_policy_row(const esjax_policy_slot *slot, uint32_t node) {
    return esjax_policy_kind(slot, node) * ESJAX_POLICY_LEVELS;
}

/* The first level that empties the queue, or else the last. */
static inline uint32_t esjax_policy_reach(uint32_t row, uint32_t queue) {
    uint32_t level = 0;
    while (level + 1 < ESJAX_POLICY_LEVELS && esjax_policy_levels[row + level + 1] > esjax_policy_levels[row + level] &&
           (uint32_t)esjax_policy_bits[row + level] >> ESJAX_POLICY_FRACTION < queue)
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
    uint32_t code = esjax_policy_values[cell];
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
                                 ESJAX_POLICY_OWING_LOG - price - esjax_policy_gaps[view->knot]);
    return esjax_policy_clip(rises < 0 ? -size : size, -ESJAX_POLICY_MOST_OWED, ESJAX_POLICY_MOST_OWED);
}

/* A tariff's logs are in steps of 1 / 1024. */
static inline uint32_t esjax_policy_look(esjax_policy_view *view, uint32_t (*random)(void)) {
    uint32_t at = 6 * esjax_policy_least(view->slot->harvest, ESJAX_POLICY_TARIFFS - 1);
    int64_t share = (int64_t)esjax_policy_scaled(view->slot->energy, ESJAX_POLICY_FILL_LOG);
    int64_t fill = esjax_policy_clip(share, 0, INT64_C(1) << 36) - ESJAX_POLICY_MIDDLE;
    int64_t level = INT64_C(64) * esjax_policy_tariffs[at] + esjax_policy_down(fill * esjax_policy_tariffs[at + 1], 10);
    int64_t markup =
        INT64_C(64) * esjax_policy_tariffs[at + 2] + esjax_policy_down(fill * esjax_policy_tariffs[at + 3], 10);
    int32_t price = (int32_t)esjax_policy_clip(level, esjax_policy_knots[0], esjax_policy_knots[ESJAX_POLICY_KNOTS - 1]);
    for (view->knot = 0; price > esjax_policy_knots[view->knot + 1];) view->knot++;
    view->part = (uint32_t)esjax_policy_scaled((uint64_t)(price - esjax_policy_knots[view->knot]),
                                        16 * ESJAX_POLICY_ONE - esjax_policy_gaps[view->knot]);
    markup += esjax_policy_owed(view, esjax_policy_tariffs[at + 4], price);
    view->worth = (int32_t)esjax_policy_clip(level + markup, -ESJAX_POLICY_MOST_WORTH, ESJAX_POLICY_MOST_WORTH);
    view->steepness = INT32_C(64) * esjax_policy_tariffs[at + 5];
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
} esjax_policy_market;

static inline int64_t esjax_policy_spending(const esjax_policy_market *market, uint32_t spent) {
    return (int64_t)esjax_policy_times(market->view.first + esjax_policy_rise(&market->view, spent), spent);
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
static inline int esjax_policy_weigh(esjax_policy_market *market) {
    const esjax_policy_view *view = &market->view;
    int64_t most = 0;
    int32_t shift;
    uint32_t i, level;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) {
        uint32_t row = esjax_policy_row(view->slot, i);
        uint32_t bits = esjax_policy_bits[row + esjax_policy_reach(row, view->slot->queues[i])];
        int64_t gain = bits ? esjax_policy_after(view, i, 0) - esjax_policy_after(view, i, bits) : 0;
        if (gain > most) most = gain;
    }
    if (most == 0) return 0;
    shift = esjax_policy_bit_length((uint64_t)most) - 30;
    market->top = 0;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) {
        uint32_t row = esjax_policy_row(view->slot, i), reach = esjax_policy_reach(row, view->slot->queues[i]);
        int64_t now = reach ? esjax_policy_after(view, i, 0) : 0, gain = 0;
        uint64_t sum = 0;
        for (level = 1; level < ESJAX_POLICY_LEVELS; level++) {
            int fits = level <= reach && esjax_policy_levels[row + level] <= market->budget;
            if (level <= reach) {
                gain = esjax_policy_clip(now - esjax_policy_after(view, i, esjax_policy_bits[row + level]), 0, most);
                gain = shift > 0 ? gain >> shift : gain << -shift;
            }
            market->gains[i][level - 1] = fits ? (int32_t)gain : -1;
            sum += (uint64_t)gain;
        }
        if (sum > market->top) market->top = sum;
    }
    esjax_policy_set_prices(&market->view, (16 - shift) * ESJAX_POLICY_ONE);
    return 1;
}

/* Each node takes the level that pays best, after what those before it have spent. */
static inline void esjax_policy_allocate(const esjax_policy_market *market, uint32_t *chosen) {
    uint32_t spent = 0, i, level;
    for (i = 0; i < ESJAX_POLICY_NODES; i++) {
        const int32_t *gains = market->gains[i];
        uint32_t row = esjax_policy_row(market->view.slot, i);
        int64_t best = -esjax_policy_spending(market, spent);
        for (level = 1; level < ESJAX_POLICY_LEVELS && gains[level - 1] >= 0; level++) {
            uint32_t total = spent + esjax_policy_levels[row + level];
            int64_t net = (int64_t)gains[level - 1] * ESJAX_POLICY_ONE - esjax_policy_spending(market, total);
            if (total <= market->budget && net > best) {
                best = net;
                chosen[i] = level;
            }
        }
        spent += esjax_policy_levels[row + chosen[i]];
    }
}

/* Leaves the least sum of each node's cost of its backlog, and the cost of the energy spent. */
static inline int esjax_policy_choose(const esjax_policy_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    esjax_policy_market market;
    uint32_t i;
    market.view.slot = slot;
    market.budget = esjax_policy_look(&market.view, random);
    for (i = 0; i < ESJAX_POLICY_NODES; i++) action[i] = 0;
    if (market.budget && esjax_policy_weigh(&market)) esjax_policy_allocate(&market, action);
    for (i = 0; i < ESJAX_POLICY_NODES; i++) action[i] = esjax_policy_levels[esjax_policy_row(slot, i) + action[i]];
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

#endif
