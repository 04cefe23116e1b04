import pytest

pytest.register_assert_rewrite("compatibility.references")
