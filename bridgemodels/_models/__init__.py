"""The four models. Each builds a loss and a penalty, and adds its own results."""
