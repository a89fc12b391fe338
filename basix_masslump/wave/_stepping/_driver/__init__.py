"""What a stepper does beside the mathematics.

It offers the record of the receivers, the watch for changes that would be ignored, and the progress
display.
"""

from basix_masslump.wave._stepping._driver._progress import Progress
from basix_masslump.wave._stepping._driver._recorder import Recorder
from basix_masslump.wave._stepping._driver._watch import Watch

__all__ = ["Progress", "Recorder", "Watch"]
