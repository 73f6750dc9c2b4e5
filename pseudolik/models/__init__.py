"""The models. Each checks its options and names its steps."""
