%% @private Keeps a secret in a closure, because a fun is printed without the values that it holds.
%%
%% Two closures of equal secrets are equal. A closure stops working when its module is replaced by
%% a different version, so this module has nothing else in it, and should never change.
-module(midiio_secret).

-export([wrap/1, unwrap/1]).

-export_type([secret/0]).

-type secret() :: fun(() -> term()).

%% A fun of no arguments is already wrapped, by this module or by the user.
-spec wrap(term()) -> secret().
wrap(Secret) when is_function(Secret, 0) -> Secret;
wrap(Value) -> fun() -> Value end.

-spec unwrap(secret()) -> term().
unwrap(Secret) -> Secret().
