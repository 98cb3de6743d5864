/* The exact best level for each node: the most that each total can gain, node by node. Under a cap
 * on senders, layer k holds the best with at most k senders. Otherwise there is one layer. */
#define ESJAX_IS_CAPPED (ESJAX_SENDERS < ESJAX_NODES)
#define ESJAX_LAST_LAYER (ESJAX_IS_CAPPED * ESJAX_SENDERS)

typedef struct {
    int64_t best[ESJAX_TOTALS]; /* -1 for a total that cannot be spent */
    uint32_t digits[ESJAX_TOTALS];
} esjax_layer;

/* Adds a node to a layer. If the node sends, the nodes before it come from the layer `below`. */
static inline void esjax_add_node(const esjax_problem *problem, uint32_t node, uint32_t count,
                                  const esjax_layer *below, esjax_layer *layer) {
    const int32_t *gains = problem->gains[node];
    uint32_t row = esjax_row(problem->view.slot, node), to;
    for (to = count; to-- > 0;) { /* downwards, so that lower totals still lack this node */
        uint32_t from = to, level;
        layer->digits[to] *= ESJAX_CHOICES(node);
        for (level = 1; level < ESJAX_LEVELS && gains[level - 1] >= 0; level++) {
            uint32_t total = esjax_totals(to), amount = esjax_levels(row + level);
            if (amount > total) break;
            while (esjax_totals(from) > total - amount) from--;
            if (esjax_totals(from) < total - amount || below->best[from] < 0) continue;
            if (below->best[from] + gains[level - 1] >= layer->best[to]) {
                layer->best[to] = below->best[from] + gains[level - 1];
                layer->digits[to] = below->digits[from] * ESJAX_CHOICES(node) + level;
            }
        }
    }
}

static inline void esjax_allocate(const esjax_problem *problem, uint32_t *chosen) {
    esjax_layer layers[ESJAX_LAST_LAYER + 1];
    const int64_t *best = layers[ESJAX_LAST_LAYER].best;
    int64_t most = 0;
    uint32_t count = 0, winner = 0, i, to;
    int32_t k;
    for (; count < ESJAX_TOTALS && esjax_totals(count) <= problem->budget; count++) {
        for (k = 0; k <= ESJAX_LAST_LAYER; k++) {
            layers[k].best[count] = count ? -1 : 0;
            layers[k].digits[count] = 0;
        }
    }
    for (i = 0; i < ESJAX_NODES; i++)
        for (k = ESJAX_LAST_LAYER; k >= ESJAX_IS_CAPPED; k--)
            esjax_add_node(problem, i, count, layers + k - ESJAX_IS_CAPPED, layers + k);
    for (to = 1; to < count; to++) { /* spending more must gain more than rounding could */
        int64_t net = best[to] > most ? best[to] - (esjax_spending(problem, esjax_totals(to)) >> 16) : 0;
        if (net > most + 128) {
            most = net;
            winner = layers[ESJAX_LAST_LAYER].digits[to];
        }
    }
    for (i = ESJAX_NODES; i-- > 0; winner /= ESJAX_CHOICES(i)) chosen[i] = winner % ESJAX_CHOICES(i);
}
