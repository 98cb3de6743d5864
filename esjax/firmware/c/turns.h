/* Leaves gains only to the nodes that get a turn: those with the most surplus at the market price.
 * That price is estimated as if the turns went to a random few of the nodes that want one. */
#define ESJAX_PRESELECTS
static inline void esjax_keep_senders(esjax_problem *problem) {
    int64_t scores[ESJAX_NODES], price;
    uint32_t chosen[ESJAX_NODES], i, level;
    uint8_t has_turn[ESJAX_NODES];
    int32_t met = 0, stride;
    for (stride = 2048; stride >= 64; stride /= 2) {
        uint64_t middle = esjax_price_at(problem, met + stride);
        uint32_t spent = esjax_demand(problem, middle, chosen), wanting = 0;
        for (i = 0; i < ESJAX_NODES; i++) wanting += chosen[i] > 0;
        if (wanting > ESJAX_SENDERS)
            spent = (uint32_t)(((uint64_t)spent * ESJAX_SENDERS + wanting / 2) / wanting);
        if (esjax_is_within(problem, spent, middle)) met += stride;
    }
    price = (int64_t)esjax_price_at(problem, met);
    for (i = 0; i < ESJAX_NODES; i++) {
        const int32_t *gains = problem->gains[i];
        scores[i] = INT64_MIN;
        for (level = 1; level < ESJAX_LEVELS && gains[level - 1] >= 0; level++) {
            int64_t surplus = gains[level - 1] - price * esjax_amount(problem, i, level);
            if (surplus > scores[i]) scores[i] = surplus;
        }
    }
    esjax_choose_senders(scores, has_turn);
    for (i = 0; i < ESJAX_NODES; i++)
        if (!has_turn[i]) problem->gains[i][0] = -1;
}
