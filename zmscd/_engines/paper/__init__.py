"""The paper's model: its specification and fits, its three engines, ``Model`` and inference."""
