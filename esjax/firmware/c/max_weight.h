/* MaxWeight: a bit left waiting costs its queue's length, and energy is dearer when it is scarce. */
typedef struct {
    const esjax_slot *slot;
    uint64_t first, more;
} esjax_view;

static inline uint32_t esjax_look(esjax_view *view, uint32_t (*random)(void)) {
    uint32_t budget = ESJAX_BUDGET;
#if ESJAX_NEEDS_RANDOM
    budget += random() >> 8 < ESJAX_BUDGET_PART;
#endif
    (void)random;
    return esjax_least(budget, view->slot->energy);
}

static inline int64_t esjax_cost(const esjax_view *view, uint32_t node, uint32_t backlog) {
    int64_t weight = ESJAX_WEIGHT(node * ESJAX_MOST_STATES + esjax_channel(view->slot, node));
    return weight * view->slot->queues[node] * backlog;
}

static inline void esjax_set_prices(esjax_view *view, int32_t log) {
    uint64_t room = ESJAX_ENERGY_BUFFER - view->slot->energy;
    view->first = esjax_scaled(ESJAX_PRICE, ESJAX_PRICE_LOG + log) +
                  esjax_scaled(ESJAX_PULL * room, ESJAX_PULL_LOG + log);
    view->more = esjax_scaled(ESJAX_PULL, ESJAX_PULL_LOG + log - ESJAX_ONE);
}

static inline uint64_t esjax_rise(const esjax_view *view, uint32_t spent) {
    return esjax_times(view->more, spent);
}
