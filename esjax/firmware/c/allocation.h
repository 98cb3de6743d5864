/* Leaves the least sum of each node's cost of its backlog, and the cost of the energy spent. */
static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    esjax_market market;
    uint32_t i;
    market.view.slot = slot;
    market.budget = esjax_look(&market.view, random);
    for (i = 0; i < ESJAX_NODES; i++) action[i] = 0;
    if (market.budget && esjax_weigh(&market)) esjax_allocate(&market, action);
    for (i = 0; i < ESJAX_NODES; i++) action[i] = esjax_levels[esjax_row(slot, i) + action[i]];
    return 1;
}
