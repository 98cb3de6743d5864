/* The start of a node's row of levels. `channel` is the state of its link, or 0 if it has none. */
static inline uint32_t esjax_link_row(uint32_t node, uint32_t channel) {
    return (ESJAX_FIRST_CURVE(node) + esjax_least(channel, ESJAX_STATES(node) - 1)) * ESJAX_LEVELS;
}

/* The units of energy that a node's first packet takes, or 0 if it cannot send. */
static inline uint32_t esjax_packet_cost(uint32_t node, uint32_t channel) {
    return esjax_levels(esjax_link_row(node, channel) + 1);
}

/* The packets that a node sends with the `units` of its action, when `queue` are waiting. */
static inline uint32_t esjax_packets(uint32_t node, uint32_t channel, uint32_t units,
                                     uint32_t queue) {
    uint32_t row = esjax_link_row(node, channel), level = ESJAX_LEVELS - 1;
    while (esjax_levels(row + level) > units) level--;
    return esjax_least(esjax_bits(row + level), queue);
}
