"""The protocol in one call: run a training function over the tasks, and set its shares beside the published ones."""
