"""From the best candidates to one model: last fit, criterion, pruning and observer."""
