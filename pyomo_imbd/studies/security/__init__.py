"""A dispatch that is secure after each of a list of outages. Start reading at `dispatch.py`."""
