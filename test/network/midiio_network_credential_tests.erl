%% Tests the options `secret' and `user' of `netmidi2'.
-module(midiio_network_credential_tests).
-include("../support/midiio_test.hrl").

-import(midiio_network_test, [listen/2, call/2, address/1, peers/1, failure_text/1]).

credential_test_() -> midiio_test:cases(?MODULE, [netmidi2]).

assert_refused(In, Options, Why) ->
    Result = midiio:open_output(address(In), Options#{backend => netmidi2}),
    midiio_test:assert_contains(failure_text(Result), Why).

%% The refused callers come second, to show that they can't share the session of the first.
only_the_right_secret_is_admitted_case(Backend) ->
    In = listen(Backend, #{secret => "sesame"}),
    assert_no_more(call(In, #{secret => <<"sesame">>})),
    assert_refused(In, #{secret => "barley"}, "refused the secret"),
    assert_refused(In, #{}, "demands a secret"),
    assert_refused(In, #{user => {"ann", "sesame"}}, "demands a secret"),
    ?assertMatch([_], peers(In)).

only_the_right_user_is_admitted_case(Backend) ->
    In = listen(Backend, #{user => {"zoë", "sesame"}}),
    assert_no_more(call(In, #{user => {<<"zoë"/utf8>>, <<"sesame">>}})),
    assert_refused(In, #{user => {"zoë", "barley"}}, "refused the user name or password"),
    assert_refused(In, #{user => {"bob", "sesame"}}, "refused the user name or password"),
    assert_refused(In, #{}, "demands a"),
    ?assertMatch([_], peers(In)).

an_open_listener_admits_a_caller_that_has_a_secret_case(Backend) ->
    assert_no_more(call(listen(Backend, #{}), #{secret => "sesame"})).

neither_the_wire_nor_info_shows_a_credential_case(Backend) ->
    [
        begin
            In = listen(Backend, Options),
            {Proxy, Out} = midiio_network_test:call_through_proxy(In, Options),
            assert_no_more(Out),
            Shown = {midiio_udp_proxy:take_datagrams(Proxy), midiio:info(In), midiio:info(Out)},
            ?assertEqual(nomatch, binary:match(term_to_binary(Shown), <<"sesame">>))
        end
     || Options <- [#{secret => "sesame"}, #{user => {"ann", "sesame"}}]
    ].
