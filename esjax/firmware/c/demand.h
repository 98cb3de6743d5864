static inline uint32_t esjax_amount(const esjax_problem *problem, uint32_t node, uint32_t level) {
    return esjax_levels(esjax_row(problem->view.slot, node) + level);
}

/* What the last of these units costs. Before the first, the trend of the next two is followed. */
static inline int64_t esjax_last_price(const esjax_problem *problem, uint32_t spent) {
    int64_t cost = esjax_spending(problem, spent ? spent : 2);
    if (cost == (int64_t)ESJAX_HUGE) return cost;
    if (spent) return esjax_clip(cost - esjax_spending(problem, spent - 1), 0, cost);
    return esjax_clip(3 * esjax_spending(problem, 1) - cost, 0, cost);
}

static inline int esjax_is_within(const esjax_problem *problem, uint32_t spent, uint64_t price) {
    return spent <= problem->budget && (uint64_t)esjax_last_price(problem, spent) >> 16 <= price;
}

/* Prices fall from the top by a factor of 2^20, in 4096 steps. */
static inline uint64_t esjax_price_at(const esjax_problem *problem, int32_t step) {
    return esjax_scaled(problem->top, -320 * step);
}

/* Each node's best level at a price, and the energy that they come to. */
static inline uint32_t esjax_demand(const esjax_problem *problem, uint64_t price, uint32_t *chosen) {
    /* No larger amount can pay, and no smaller one overflows. */
    uint32_t most = price >> 30 ? 0 : (UINT32_C(1) << 30) / (uint32_t)price, spent = 0, i;
    for (i = 0; i < ESJAX_NODES; i++) {
        const int32_t *gains = problem->gains[i];
        uint32_t row = esjax_row(problem->view.slot, i), level;
        int32_t best = 0;
        chosen[i] = 0;
        for (level = 1; level < ESJAX_LEVELS && gains[level - 1] >= 0; level++) {
            uint32_t amount = esjax_levels(row + level);
            if (amount > most) break;
            if (gains[level - 1] - (int32_t)((uint32_t)price * amount) > best) {
                best = gains[level - 1] - (int32_t)((uint32_t)price * amount);
                chosen[i] = level;
            }
        }
        spent += esjax_levels(row + chosen[i]);
    }
    return spent;
}
