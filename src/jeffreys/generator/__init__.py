"""The generator that a fit returns, and all that it does."""
