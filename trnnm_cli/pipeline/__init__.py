"""The one way from an input to its result, for files, pipes and arrays alike.

`survey` makes every decision about the whole input. `run` then masks, destripes and fills it chunk by chunk,
and hands each chunk to sinks, such as the writer, the scores and the preview.
"""
