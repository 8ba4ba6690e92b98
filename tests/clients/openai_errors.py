"""What the official SDK raises. Usage: openai_errors.py BASE_URL KEY NARROW PENNILESS"""

import sys

import openai

base_url, key, narrow, penniless = sys.argv[1:]

for api_key, model, exception, code in [
    ("wrong", "small", openai.AuthenticationError, "invalid_api_key"),
    (key, "", openai.BadRequestError, "missing_required_parameter"),
    (key, "huge", openai.NotFoundError, "model_not_found"),
    (narrow, "large", openai.PermissionDeniedError, "access.model.denied"),
    (penniless, "small", openai.RateLimitError, "insufficient_quota"),
]:
    try:
        openai.OpenAI(base_url=base_url, api_key=api_key).chat.completions.create(
            model=model, messages=[]
        )
    except exception as error:
        assert error.code == code, error
        assert error.request_id
    else:
        raise AssertionError(f"no {exception.__name__}")
