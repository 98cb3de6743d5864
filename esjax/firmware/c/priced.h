/* Each node has values of its backlog at a few prices of energy, the knots. The price follows the
 * charge and the harvest's context, and the worth of a unit also follows the queues. */
typedef struct {
    const esjax_slot *slot;
    uint64_t first, more;
    uint32_t knot, part; /* the price lies this far from the knot to the next */
    int32_t worth, steepness; /* logs */
} esjax_view;

static inline int32_t esjax_value(uint32_t cell) {
    uint32_t code = esjax_values(cell);
#if ESJAX_IS_PACKED /* 12 bits below a leading 1, and 4 that shift them */
    if (code >> 12) code = ((code & 4095u) | 4096u) << ((code >> 12) - 1);
#endif
    return (int32_t)code;
}

/* The place of a backlog's value at the lower knot. */
static inline uint32_t esjax_cell(const esjax_view *view, uint32_t node, uint32_t backlog) {
    uint32_t states = ESJAX_KNOWN_STATES(node);
    uint32_t row = esjax_entry(view->slot->modes, node, ESJAX_MODES(node)) * states +
                   esjax_entry(view->slot->channels, node, states);
    return (ESJAX_START(node) + row * (ESJAX_BUFFER(node) + 1) + backlog) * ESJAX_KNOTS + view->knot;
}

/* The log of the markup for the energy that the queues will take: their values' slope in price. */
static inline int64_t esjax_owed(const esjax_view *view, int32_t owing, int32_t price) {
    int64_t rises = 0, size;
    uint32_t i;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t cell = esjax_cell(view, i, view->slot->queues[i]);
        rises += esjax_value(cell + 1) - esjax_value(cell);
    }
    rises *= owing;
    size = (int64_t)esjax_scaled((uint64_t)(rises < 0 ? -rises : rises),
                                 ESJAX_OWING_LOG - price - esjax_gaps(view->knot));
    return esjax_clip(rises < 0 ? -size : size, -ESJAX_MOST_OWED, ESJAX_MOST_OWED);
}

/* A tariff's logs are in steps of 1 / 1024. */
static inline uint32_t esjax_look(esjax_view *view, uint32_t (*random)(void)) {
    uint32_t at = 6 * esjax_least(view->slot->harvest, ESJAX_TARIFFS - 1);
    int64_t share = (int64_t)esjax_scaled(view->slot->energy, ESJAX_FILL_LOG);
    int64_t fill = esjax_clip(share, 0, INT64_C(1) << 36) - ESJAX_MIDDLE;
    int64_t level = INT64_C(64) * esjax_tariffs(at) + esjax_down(fill * esjax_tariffs(at + 1), 10);
    int64_t markup =
        INT64_C(64) * esjax_tariffs(at + 2) + esjax_down(fill * esjax_tariffs(at + 3), 10);
    int32_t price = (int32_t)esjax_clip(level, esjax_knots(0), esjax_knots(ESJAX_KNOTS - 1));
    for (view->knot = 0; price > esjax_knots(view->knot + 1);) view->knot++;
    view->part = (uint32_t)esjax_scaled((uint64_t)(price - esjax_knots(view->knot)),
                                        16 * ESJAX_ONE - esjax_gaps(view->knot));
    markup += esjax_owed(view, esjax_tariffs(at + 4), price);
    view->worth = (int32_t)esjax_clip(level + markup, -ESJAX_MOST_WORTH, ESJAX_MOST_WORTH);
    view->steepness = INT32_C(64) * esjax_tariffs(at + 5);
    (void)random;
    return view->slot->energy;
}

static inline int64_t esjax_cost(const esjax_view *view, uint32_t node, uint32_t backlog) {
    uint32_t cell = esjax_cell(view, node, backlog);
    uint32_t state = esjax_entry(view->slot->channels, node, ESJAX_KNOWN_STATES(node));
    int64_t low = esjax_value(cell), rise = esjax_value(cell + 1) - low;
    return (low + esjax_down(rise * view->part, 16)) *
           ESJAX_SUCCESS(node * ESJAX_MOST_STATES + state);
}

static inline void esjax_set_prices(esjax_view *view, int32_t log) {
    int32_t worth = view->worth + ESJAX_COST_LOG + log;
    view->first = esjax_scaled(ESJAX_PRICE, ESJAX_PRICE_LOG + log) + esjax_scaled(1, worth);
    view->more = esjax_scaled(1, worth + view->steepness - ESJAX_ONE);
}

static inline uint64_t esjax_rise(const esjax_view *view, uint32_t spent) {
    return esjax_times(view->more, spent);
}
