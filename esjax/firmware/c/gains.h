/* What each node gains by each level above 0, scaled so that the largest has 30 bits. A row ends
 * early at -1. Prices of energy are on the same scale, with 16 binary places. */
typedef struct {
    esjax_view view;
    uint64_t top; /* no price above this buys anything */
    uint32_t budget;
    int32_t gains[ESJAX_NODES][ESJAX_LEVELS - 1];
} esjax_problem;

static inline int64_t esjax_spending(const esjax_problem *problem, uint32_t spent) {
    return (int64_t)esjax_times(problem->view.first + esjax_rise(&problem->view, spent), spent);
}

/* A node's mean cost after it has bought these bits. */
static inline int64_t esjax_after(const esjax_view *view, uint32_t node, uint32_t bits) {
    uint32_t whole = bits >> ESJAX_FRACTION, part = bits - (whole << ESJAX_FRACTION);
    uint32_t queue = view->slot->queues[node], backlog = queue - esjax_least(whole, queue);
    int64_t cost = esjax_cost(view, node, backlog);
    if (part == 0 || backlog == 0) return cost;
    return cost - esjax_down((cost - esjax_cost(view, node, backlog - 1)) * part, ESJAX_FRACTION);
}

/* Fills in the gains and the prices. The result is 0 if there is nothing to gain. */
static inline int esjax_weigh(esjax_problem *problem) {
    const esjax_view *view = &problem->view;
    int64_t most = 0;
    int32_t shift;
    uint32_t i, level;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t row = esjax_row(view->slot, i);
        uint32_t bits = esjax_bits(row + esjax_reach(row, view->slot->queues[i]));
        int64_t gain = bits ? esjax_after(view, i, 0) - esjax_after(view, i, bits) : 0;
        if (gain > most) most = gain;
    }
    if (most == 0) return 0;
    shift = esjax_bit_length((uint64_t)most) - 30;
    problem->top = 0;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t row = esjax_row(view->slot, i), reach = esjax_reach(row, view->slot->queues[i]);
        int64_t now = reach ? esjax_after(view, i, 0) : 0, gain = 0;
        uint64_t sum = 0;
        for (level = 1; level < ESJAX_LEVELS; level++) {
            int fits = level <= reach && esjax_levels(row + level) <= problem->budget;
            if (level <= reach) {
                gain = esjax_clip(now - esjax_after(view, i, esjax_bits(row + level)), 0, most);
                gain = shift > 0 ? gain >> shift : gain << -shift;
            }
            problem->gains[i][level - 1] = fits ? (int32_t)gain : -1;
            sum += (uint64_t)gain;
        }
        if (sum > problem->top) problem->top = sum;
    }
    esjax_set_prices(&problem->view, (16 - shift) * ESJAX_ONE);
    return 1;
}
