"""The grid after an outage, what an operator may move there, and the power flow with that done."""
