"""What each reader says of a case without costs. A costs table withdraws these notices."""

RAW = "The case has no costs: every generator costs 1 per MWh, which minimises losses."
MATPOWER = "The case has no costs: power costs 1 per MWh, to minimise losses."
PANDAPOWER = "The net has no costs: power costs 1 per MWh, to minimise losses."
NOTICES = RAW, MATPOWER, PANDAPOWER
