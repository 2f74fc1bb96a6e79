"""What results are shown with: the page of a report, its summary in a notebook, and the look of all plots."""
