"""What a fit returns: `Estimate`, `Posterior` and `PriorStudy`, and the tables that they give."""
