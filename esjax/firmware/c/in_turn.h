/* Each node takes the level that pays best, after what those before it have spent. */
static inline void esjax_allocate(const esjax_problem *problem, uint32_t *chosen) {
    uint32_t spent = 0, i, level;
    for (i = 0; i < ESJAX_NODES; i++) {
        const int32_t *gains = problem->gains[i];
        uint32_t row = esjax_row(problem->view.slot, i);
        int64_t best = -esjax_spending(problem, spent);
        for (level = 1; level < ESJAX_LEVELS && gains[level - 1] >= 0; level++) {
            uint32_t total = spent + esjax_levels(row + level);
            int64_t net = (int64_t)gains[level - 1] * ESJAX_ONE - esjax_spending(problem, total);
            if (total <= problem->budget && net > best) {
                best = net;
                chosen[i] = level;
            }
        }
        spent += esjax_levels(row + chosen[i]);
    }
}
