"""From arrays to coefficient processes and counterfactual distributions."""
