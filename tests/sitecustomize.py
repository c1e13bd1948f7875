"""Python runs this in each of the several hundred processes that the tests start.

Their time goes mostly on importing torch, during which the default collector keeps finding nothing.
"""

import gc

gc.set_threshold(50_000)
