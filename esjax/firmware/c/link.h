static inline uint32_t esjax_channel(const esjax_slot *slot, uint32_t node) {
    return esjax_entry(slot->channels, node, ESJAX_STATES(node));
}

/* The node's row in tables of what energy buys. Equal nodes share their rows. */
static inline uint32_t esjax_curve(const esjax_slot *slot, uint32_t node) {
    return ESJAX_FIRST_CURVE(node) + esjax_channel(slot, node);
}
