"""What a stepper does beside the mathematics.

It offers the record of the receivers, the user's view of the fields, and the progress display.
"""

from basix_masslump.wave._stepping._driver._progress import Progress
from basix_masslump.wave._stepping._driver._recorder import Recorder
from basix_masslump.wave._stepping._driver._view import View

__all__ = ["Progress", "Recorder", "View"]
