# What to order, from the totals or the paths of a forecast; and the textbook rules.
