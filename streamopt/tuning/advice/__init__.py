"""`tune`: its result, the textbook rules that it is compared with, its words, charts and report."""
