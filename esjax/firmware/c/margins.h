/* Makes the one further purchase that gains most, if it fits and pays. Gives the energy spent. */
static inline uint32_t esjax_top_up(const esjax_problem *problem, uint32_t spent, uint32_t *chosen) {
    uint64_t price = (uint64_t)esjax_last_price(problem, spent);
    int64_t best = 0, gain = 0;
    uint32_t node = 0, target = 0, extra = 0, i, level;
    for (i = 0; i < ESJAX_NODES; i++) {
        const int32_t *gains = problem->gains[i];
        uint32_t held = esjax_amount(problem, i, chosen[i]);
        int32_t now = chosen[i] ? gains[chosen[i] - 1] : 0;
        for (level = chosen[i] + 1; level < ESJAX_LEVELS && gains[level - 1] >= 0; level++) {
            uint32_t more = esjax_amount(problem, i, level) - held;
            int64_t own = (int64_t)(gains[level - 1] - now) * ESJAX_ONE, net;
            if (more > problem->budget - spent) break;
            net = own > best ? own - (int64_t)esjax_times(price, more) : 0;
            if (net > best) {
                best = net;
                gain = own;
                node = i;
                target = level;
                extra = more;
            }
        }
    }
    if (!extra || gain <= esjax_spending(problem, spent + extra) - esjax_spending(problem, spent))
        return spent;
    chosen[node] = target;
    return spent + extra;
}

/* Finds the lowest price at which demand is met, then serves those at the margin in turn. */
static inline void esjax_allocate(const esjax_problem *problem, uint32_t *chosen) {
    uint32_t wanted[ESJAX_NODES], spent, i;
    uint64_t price;
    int32_t met = 0, stride;
    for (stride = 2048; stride > 0; stride /= 2) {
        price = esjax_price_at(problem, met + stride);
        if (esjax_is_within(problem, esjax_demand(problem, price, chosen), price)) met += stride;
    }
    esjax_demand(problem, esjax_price_at(problem, met + 1), wanted);
    price = esjax_price_at(problem, met);
    spent = esjax_demand(problem, price, chosen);
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t more;
        if (wanted[i] == chosen[i]) continue;
        more = esjax_amount(problem, i, wanted[i]) - esjax_amount(problem, i, chosen[i]);
        if (!esjax_is_within(problem, spent + more, price)) break;
        chosen[i] = wanted[i];
        spent += more;
    }
    i = esjax_top_up(problem, spent, chosen);
    if (i > spent) esjax_top_up(problem, i, chosen);
}
