"""Each provider's SDK, with its usual retries, meets a spent quota and an empty balance."""

import sys

import anthropic
import openai
from google import genai

base, spent, penniless = sys.argv[1:]
messages = [{"role": "user", "content": "Hello"}]


def ask_openai(key):
    openai.OpenAI(base_url=f"{base}/v1", api_key=key).chat.completions.create(
        model="small", messages=messages
    )


def ask_anthropic(key):
    anthropic.Anthropic(base_url=base, api_key=key).messages.create(
        model="small", max_tokens=5, messages=messages
    )


def ask_google(key):
    with genai.Client(api_key=key, http_options={"base_url": base}) as client:
        client.models.generate_content(model="small", contents="Hello")


for key, cause in [(spent, "quota"), (penniless, "balance")]:
    for ask in [ask_openai, ask_anthropic, ask_google]:
        try:
            ask(key)
        except (openai.APIStatusError, anthropic.APIStatusError, genai.errors.ClientError) as error:
            assert cause in error.message.lower(), (ask, error)
        else:
            raise AssertionError(f"{ask} was served")
