"""The evidence behind docs/validation.md. Run ``python -m validation --help`` in the checkout."""
