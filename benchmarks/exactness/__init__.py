"""Long checks that the draws are right."""
