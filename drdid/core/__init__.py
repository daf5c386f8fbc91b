"""The types that every stage shares, and the two protocols: `Method` and `Scheme`."""
