/* The exact best level for each node: the most that each total can gain, node by node. */
static inline void esjax_allocate(const esjax_problem *problem, uint32_t *chosen) {
    int64_t best[ESJAX_TOTALS], most = 0;
    uint32_t digits[ESJAX_TOTALS], count = 0, winner = 0, i, to;
    for (; count < ESJAX_TOTALS && esjax_totals[count] <= problem->budget; count++) {
        best[count] = count ? -1 : 0;
        digits[count] = 0;
    }
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t row = esjax_row(problem->view.slot, i);
        for (to = count; to-- > 0;) { /* downwards, so that lower totals still lack this node */
            uint32_t from = to, level;
            digits[to] *= ESJAX_CHOICES(i);
            for (level = 1; level < ESJAX_LEVELS && problem->gains[i][level - 1] >= 0; level++) {
                uint32_t total = esjax_totals[to], amount = esjax_levels[row + level];
                if (amount > total) break;
                while (esjax_totals[from] > total - amount) from--;
                if (esjax_totals[from] < total - amount || best[from] < 0) continue;
                if (best[from] + problem->gains[i][level - 1] >= best[to]) {
                    best[to] = best[from] + problem->gains[i][level - 1];
                    digits[to] = digits[from] * ESJAX_CHOICES(i) + level;
                }
            }
        }
    }
    for (to = 1; to < count; to++) { /* spending more must gain more than rounding could */
        int64_t net = best[to] > most ? best[to] - (esjax_spending(problem, esjax_totals[to]) >> 16) : 0;
        if (net > most + 128) {
            most = net;
            winner = digits[to];
        }
    }
    for (i = ESJAX_NODES; i-- > 0; winner /= ESJAX_CHOICES(i)) chosen[i] = winner % ESJAX_CHOICES(i);
}
