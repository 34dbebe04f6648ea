"""The one way from an input to its result, for files, pipes and arrays alike.

`survey` makes every decision about the whole input. `process` then destripes and fills it chunk by chunk.
`run` drives both, and its chunks go to sinks, such as the writer, the scores and the preview.
"""
