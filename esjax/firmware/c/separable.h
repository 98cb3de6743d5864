/* Each node has values of its backlog. The worth of energy grows with the value of the last bits
 * in the queues, and falls exponentially with the charge. */
typedef struct {
    const esjax_slot *slot;
    uint64_t first, more;
} esjax_view;

static inline uint32_t esjax_look(esjax_view *view, uint32_t (*random)(void)) {
    (void)random;
    return view->slot->energy;
}

static inline int64_t esjax_cost(const esjax_view *view, uint32_t node, uint32_t backlog) {
    (void)view;
    return esjax_values(node * ((uint32_t)ESJAX_DATA_BUFFER + 1) + backlog);
}

static inline void esjax_set_prices(esjax_view *view, int32_t log) {
    int32_t decayed = log - (int32_t)esjax_scaled(view->slot->energy, ESJAX_DECAY_LOG);
    int64_t pressure = 0;
    uint32_t i;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t queue = view->slot->queues[i];
        if (queue) pressure += esjax_cost(view, i, queue) - esjax_cost(view, i, queue - 1);
    }
    view->first = esjax_scaled(ESJAX_PRICE, ESJAX_PRICE_LOG + log);
    view->more = esjax_scaled(ESJAX_WORTH, ESJAX_WORTH_LOG + decayed);
    if (pressure > 0) view->more += esjax_scaled((uint64_t)pressure, ESJAX_CONGESTION_LOG + decayed);
}

/* The mean worth of the units spent. `bends` has its log for every 2^ESJAX_STRIDE of them. */
static inline uint64_t esjax_rise(const esjax_view *view, uint32_t spent) {
    uint32_t at = spent >> ESJAX_STRIDE;
    int64_t low = esjax_bends(at), rise = esjax_bends(at + 1) - low;
    int64_t log = low + esjax_down(rise * (spent - (at << ESJAX_STRIDE)), ESJAX_STRIDE);
    return esjax_scaled(view->more, (int32_t)log);
}
