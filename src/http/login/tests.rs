use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tokio::task::JoinSet;

use super::attempt::{Attempt, Verdicts};
use super::{Logins, Users};

fn line(name: &str, password: &str) -> String {
    format!("{name}:{}\n", bcrypt::hash_with_salt(password, 4, [7; 16]).unwrap())
}

fn users(logins: &[(&str, &str)]) -> Users {
    let text: String = logins.iter().map(|(name, password)| line(name, password)).collect();
    Users::parse(&text).unwrap()
}

fn attempt(pair: &str, users: &Users) -> Arc<Attempt> {
    Arc::new(Attempt::decode(&BASE64_STANDARD.encode(pair), users).unwrap())
}

async fn is_right(logins: &Logins, pair: &str, host: u8, users: &Users) -> bool {
    logins.is_right(&attempt(pair, users), [127, 0, 0, host].into(), users).await
}

#[test]
fn a_file_may_have_remarks_and_stray_spaces() {
    let edited = line(" zoë ", "a:b").replace('\n', " :remark\r\n");
    let users = Users::parse(&format!("# staff\r\n\r\n{edited}{}", line("a", ""))).unwrap();
    let verdicts = ["zoë:a:b", "a:", "zoë:a", "A:"].map(|pair| attempt(pair, &users).verify());
    assert_eq!(verdicts, [true, true, false, false]);
}

#[test]
fn a_bad_file_is_refused_without_being_shown() {
    for (text, cause) in [
        ("# nobody\n".to_owned(), "the file has no user"),
        ("\nhunter2".to_owned(), "line 2 is not NAME:HASH"),
        (line("", "b"), "line 1 is not NAME:HASH"),
        ("a:hunter2".to_owned(), "line 1 has no bcrypt hash"),
        (line("a", "b").replace("$04$", "$31$"), "line 1 has the cost 31, not 4 to 17"),
        (line("a", "b") + &line("a", "c"), "lines 1 and 2 name the same user"),
    ] {
        assert_eq!(Users::parse(&text).err().as_deref(), Some(cause));
    }
}

#[tokio::test]
async fn a_verdict_lasts_only_while_its_user_is_unchanged() {
    let logins = Logins::default();
    for (file, expected) in [
        (users(&[("a", "old")]), [true, false, false]),
        (users(&[("a", "new")]), [false, true, false]),
        (users(&[("b", "old")]), [false, false, true]),
    ] {
        for (pair, expected) in ["a:old", "a:new", "b:old"].into_iter().zip(expected) {
            assert_eq!(is_right(&logins, pair, 1, &file).await, expected, "{pair}");
        }
    }
}

#[tokio::test]
async fn only_a_new_password_waits_for_the_hasher_whether_or_not_its_user_exists() {
    let (logins, file) = (Logins::default(), users(&[("a", "right")]));
    is_right(&logins, "a:right", 1, &file).await;
    is_right(&logins, "a:wrong", 1, &file).await;
    let (_busy, reloaded) = (logins.hasher.lock().await, users(&[("a", "right"), ("b", "")]));
    let at_once = |pair| {
        pin!(is_right(&logins, pair, 1, &reloaded)).poll(&mut Context::from_waker(Waker::noop()))
    };
    assert_eq!(
        ["a:right", "a:wrong", "a:other", "nobody:right"].map(at_once),
        [Poll::Ready(true), Poll::Ready(false), Poll::Pending, Poll::Pending]
    );
}

#[test]
fn no_number_of_guesses_pushes_out_a_right_password() {
    let (mut verdicts, file) = (Verdicts::default(), users(&[("a", "right")]));
    verdicts.insert(&attempt("a:right", &file), true, &file);
    (0..2000).for_each(|at| verdicts.insert(&attempt(&format!("a:{at}"), &file), false, &file));
    let kept = ["a:right", "a:0", "a:1999"].map(|pair| verdicts.get(&attempt(pair, &file)));
    assert_eq!(kept, [Some(true), None, Some(false)]);
}

#[tokio::test]
async fn a_first_login_overtakes_the_guesses_from_another_address_or_for_another_name() {
    let guesses: [fn(u8) -> (String, u8); 2] =
        [|at| (format!("user{at}:guess"), 2), |at| (format!("admin:{at}"), 1)];
    for guess in guesses {
        let (logins, file) = (Arc::new(Logins::default()), users(&[("a", "right")]));
        let mut calls = JoinSet::new();
        for (pair, host) in (0..50).map(guess).chain([("a:right".to_owned(), 1)]) {
            let (logins, file) = (Arc::clone(&logins), file.clone());
            calls.spawn(async move { is_right(&logins, &pair, host, &file).await });
        }
        let mut refused_first = 0;
        while !calls.join_next().await.unwrap().unwrap() {
            refused_first += 1;
        }
        assert!(refused_first < 10, "{refused_first}");
    }
}
