/* Leaves the least sum of each node's cost of its backlog, and the cost of the energy spent. */
static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    esjax_problem problem;
    uint32_t i;
    problem.view.slot = slot;
    problem.budget = esjax_look(&problem.view, random);
    for (i = 0; i < ESJAX_NODES; i++) action[i] = 0;
    if (problem.budget && esjax_weigh(&problem)) {
#ifdef ESJAX_PRESELECTS
        esjax_keep_senders(&problem);
#endif
        esjax_allocate(&problem, action);
    }
    for (i = 0; i < ESJAX_NODES; i++) action[i] = esjax_levels(esjax_row(slot, i) + action[i]);
    return 1;
}
