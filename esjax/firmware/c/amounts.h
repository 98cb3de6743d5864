/* Each node in turn draws a level, with a chance in proportion to 2^score. A score adds up the
 * weighted features of each increment on the way. Features have 16 binary places, weights 12. */
enum {
    ESJAX_CONSTANT, ESJAX_PLACE, ESJAX_FULLNESS, ESJAX_LOG_PRICE, ESJAX_LOG_CHARGE, ESJAX_CHARGE,
    ESJAX_OTHERS, ESJAX_SHORT, ESJAX_STARVED, ESJAX_CONTESTED
};

typedef struct {
    int64_t steady, charge; /* the part of a score that no increment changes, and a weight */
    int32_t left, later_need, later_busy, lead;
    uint32_t node, row, queue;
} esjax_turn;

static inline int64_t esjax_weight(uint32_t node, uint32_t feature) {
    return esjax_weights(ESJAX_FEATURES * node + feature);
}

/* The log of x / ESJAX_ONE at powers of two, and a straight line between them. */
static inline int32_t esjax_rough_log(uint64_t x) {
    int32_t shift = esjax_bit_length(x) - 17;
    return (shift - 1) * ESJAX_ONE + (int32_t)(shift > 0 ? x >> shift : x << -shift);
}

static inline int32_t esjax_queue_log(uint32_t queue) {
    return esjax_rough_log((uint64_t)(queue + 1) << 16);
}

/* What the later nodes would take if each bought this amount, or all that it can use. */
static inline int32_t esjax_later(const esjax_turn *turn, uint32_t amount) {
    return (int32_t)esjax_least((uint32_t)turn->later_need, (uint32_t)turn->later_busy * amount);
}

/* The score of the increment that leads to this level. */
static inline int64_t esjax_increment(const esjax_turn *turn, uint32_t level) {
    uint32_t node = turn->node, before = turn->row + level - 1, amount = esjax_levels(before + 1);
    int32_t after = turn->left - (int32_t)amount;
    int64_t remains = after - esjax_later(turn, esjax_levels(before)), sum = turn->steady;
    int64_t stock = ESJAX_ONE + esjax_down(remains * ESJAX_PER_UNIT, 16);
    uint64_t place = ((uint64_t)turn->queue << 16) -
                     ((uint64_t)esjax_bits(before) << (16 - ESJAX_FRACTION));
    uint32_t share = (uint32_t)((place * ESJAX_PER_BUFFER(turn->node)) >> 32); /* 15 places */
    int32_t charge = esjax_rough_log((uint64_t)(stock > 16384 ? stock : 16384)) - ESJAX_TYPICAL;
    sum += esjax_weight(node, ESJAX_PLACE) * (esjax_rough_log(place + 65536) - 3 * ESJAX_ONE / 2);
    sum += esjax_weight(node, ESJAX_FULLNESS) * (int32_t)(3 * (share * share >> 14));
    sum += esjax_weight(node, ESJAX_LOG_PRICE) * esjax_log_price(before);
    sum += esjax_weight(node, ESJAX_LOG_CHARGE) * (charge / 2);
    sum += turn->charge * (esjax_down(remains * ESJAX_PER_BATTERY, 30) - ESJAX_ONE);
    if (remains < 0)
        sum += esjax_weight(node, ESJAX_SHORT) * ESJAX_ONE +
               esjax_weight(node, ESJAX_STARVED) * turn->lead;
    if (after < esjax_later(turn, amount)) sum += esjax_weight(node, ESJAX_CONTESTED) * turn->lead;
    sum = esjax_clip(esjax_down(sum, 12), -(INT64_C(1) << 34), INT64_C(1) << 34);
    return esjax_down(sum * esjax_multipliers(before), 12);
}

static inline uint32_t esjax_draw(const esjax_turn *turn, uint32_t word) {
    int64_t scores[ESJAX_LEVELS], top = 0;
    uint64_t total = 0, point;
    uint32_t reach = esjax_reach(turn->row, turn->queue), count = 1, level;
    scores[0] = 0;
    for (; count <= reach && (int32_t)esjax_levels(turn->row + count) <= turn->left; count++) {
        scores[count] = scores[count - 1] + esjax_increment(turn, count);
        if (scores[count] > top) top = scores[count];
    }
    for (level = 0; level < count; level++) { /* each score makes way for the sum of the chances */
        int64_t gap = scores[level] - top + 20 * ESJAX_ONE;
        total += gap < 0 ? 0 : esjax_scaled(1, (int32_t)gap);
        scores[level] = (int64_t)total;
    }
    point = (total * (word >> 8)) >> 24;
    for (level = 0; level + 1 < count && (uint64_t)scores[level] <= point;) level++;
    return esjax_levels(turn->row + level);
}

/* The place of the pair of weights for a mode. Those that are not told apart get a pair of 0. */
static inline uint32_t esjax_pair(uint32_t chain, uint32_t mode) {
    return 2 * (ESJAX_FIRST_PAIR(chain) + esjax_least(mode, ESJAX_PAIRS(chain) - 1));
}

/* The first or second weights of the pairs for a node's arrivals and its channel. */
static inline int64_t esjax_lift(const esjax_slot *slot, uint32_t node, uint32_t which) {
    uint32_t mode = slot->modes ? slot->modes[node] : 0;
    return (int64_t)esjax_pairs(esjax_pair(node, mode) + which) +
           esjax_pairs(esjax_pair(ESJAX_NODES + 1 + node, esjax_channel(slot, node)) + which);
}

static inline int32_t esjax_need_of(uint32_t row, uint32_t queue) {
    return (int32_t)esjax_levels(row + esjax_reach(row, queue));
}

#if ESJAX_SENDERS < ESJAX_NODES
/* The score of a node's first increment, on the features that concern that node alone. */
static inline int64_t esjax_index(const esjax_slot *slot, uint32_t node) {
    uint32_t row = esjax_row(slot, node), queue = slot->queues[node], first = esjax_levels(row + 1);
    uint32_t share = (uint32_t)(((uint64_t)queue * ESJAX_PER_BUFFER(node)) >> 16); /* 15 places */
    if (queue == 0 || first == 0 || first > slot->energy) return INT64_MIN;
    return (esjax_weight(node, ESJAX_CONSTANT) + esjax_lift(slot, node, 1)) * ESJAX_ONE +
           esjax_weight(node, ESJAX_PLACE) * (esjax_queue_log(queue) - 3 * ESJAX_ONE / 2) +
           esjax_weight(node, ESJAX_FULLNESS) * (int32_t)(3 * (share * share >> 14)) +
           esjax_weight(node, ESJAX_LOG_PRICE) * esjax_log_price(row);
}
#endif

static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    uint32_t harvest = esjax_least(slot->harvest, ESJAX_HARVESTS - 1), longest = 0, i;
    int64_t shift = 0;
    int32_t logs = 0;
    esjax_turn turn;
    const uint32_t *offered = slot->queues; /* 0 for a node without a turn */
#if ESJAX_SENDERS < ESJAX_NODES
    int64_t scores[ESJAX_NODES];
    uint32_t kept[ESJAX_NODES];
    uint8_t has_turn[ESJAX_NODES];
    for (i = 0; i < ESJAX_NODES; i++) scores[i] = esjax_index(slot, i);
    esjax_choose_senders(scores, has_turn);
    for (i = 0; i < ESJAX_NODES; i++) kept[i] = has_turn[i] ? slot->queues[i] : 0;
    offered = kept;
#endif
    harvest = esjax_pair(ESJAX_NODES, ESJAX_HARVEST_MODE(harvest));
    turn.left = (int32_t)slot->energy;
    turn.later_need = turn.later_busy = 0;
    for (i = ESJAX_NODES; i-- > 0;) {
        action[i] = longest; /* of the later queues, until the node has its turn */
        if (slot->queues[i] > longest) longest = slot->queues[i];
        logs += esjax_queue_log(slot->queues[i]);
        shift += esjax_lift(slot, i, 0);
        turn.later_need += esjax_need_of(esjax_row(slot, i), offered[i]);
        turn.later_busy += offered[i] > 0;
    }
    shift = esjax_pairs(harvest) + esjax_down(shift * ESJAX_PER_NODE, 20);
    for (i = 0; i < ESJAX_NODES; i++) {
        int32_t log = esjax_queue_log(slot->queues[i]);
        int64_t others = esjax_down((int64_t)(logs - log) * ESJAX_PER_OTHER, 20) - ESJAX_ONE;
        turn.node = i;
        turn.row = esjax_row(slot, i);
        turn.queue = offered[i];
        turn.lead = esjax_queue_log(action[i]) - log;
        turn.later_need -= esjax_need_of(turn.row, turn.queue);
        turn.later_busy -= turn.queue > 0;
        turn.charge = esjax_weight(i, ESJAX_CHARGE) + esjax_pairs(harvest + 1);
        turn.steady = (esjax_weight(i, ESJAX_CONSTANT) + shift + esjax_lift(slot, i, 1)) * ESJAX_ONE +
                      esjax_weight(i, ESJAX_OTHERS) * others;
        action[i] = esjax_draw(&turn, random());
        turn.left -= (int32_t)action[i];
    }
    return 1;
}
