"""Lower and upper envelopes of a cost-to-go function, and the error between them."""
