"""A lab's table: its cells (`grids`, `cells`), its header (`headings`), and what its rows mean."""
