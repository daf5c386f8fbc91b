"""Identifying assumptions: each turns a comparison into a counterfactual."""
