"""Why our figures differ from a paper's: for each paper, a query on the cells and its cause."""

UNEXPLAINED = "No cause is known. Among some 3000 comparisons, a few this large arise by chance."
CAUSES = {}
