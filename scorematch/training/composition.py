"""The former name of overrides.py."""

from scorematch.training.overrides import CONFIGS, quote_literals, resolved, short_message

__all__ = ["CONFIGS", "quote_literals", "resolved", "short_message"]
