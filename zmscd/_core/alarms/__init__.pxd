# The baseline of the alarms, and their evidence.
