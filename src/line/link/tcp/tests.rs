//! A link to a socket on loopback.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;
use crate::document::Id;
use crate::line::port::{Port, Transport};
use crate::line::{Failure, LineSettings, Master, Query};
use crate::modbus::{Framing, Request, Span, Table};
use crate::runtime::clock::now;

const PATIENCE: Duration = Duration::from_secs(30);

async fn unopened() -> (TcpLink, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (TcpLink::new("127.0.0.1".into(), listener.local_addr().unwrap().port()), listener)
}

async fn connected() -> (TcpLink, TcpStream) {
    let (mut link, listener) = unopened().await;
    link.open().await.unwrap();
    (link, listener.accept().await.unwrap().0)
}

async fn all_that_comes(mut device: TcpStream) -> String {
    let mut text = String::new();
    timeout(PATIENCE, device.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

async fn next_input(link: &mut TcpLink) -> io::Result<Vec<u8>> {
    let (mut bytes, deadline) = (Vec::new(), now() + PATIENCE);
    while link.take(&mut bytes)? == 0 {
        assert!(now() < deadline, "nothing came");
        link.wait(now(), deadline).await?;
    }
    Ok(bytes)
}

#[tokio::test]
async fn a_write_goes_out_at_once_and_after_the_read_before_it() {
    let (mut link, device) = connected().await;
    link.send_read(b"read ").unwrap();
    link.send(b"write").unwrap();
    link.close();
    assert_eq!(all_that_comes(device).await, "read write");
}

#[tokio::test]
async fn each_read_of_a_batch_goes_to_its_own_device_unless_its_link_has_closed() {
    let mut pairs = [connected().await, connected().await, connected().await];
    for ((link, _), frame) in pairs.iter_mut().zip(["first", "second", "third"]) {
        link.send_read(frame.as_bytes()).unwrap();
    }
    pairs[1].0.close();
    tokio::task::yield_now().await;
    for ((mut link, device), expected) in pairs.into_iter().zip(["first", "", "third"]) {
        link.close();
        assert_eq!(all_that_comes(device).await, expected);
    }
}

#[tokio::test]
async fn a_read_that_cannot_be_sent_ends_the_wait_for_its_reply() {
    let (mut link, _device) = connected().await;
    // That is more than a socket takes at once.
    link.send_read(&vec![0; 64 << 20]).unwrap();
    assert_eq!(next_input(&mut link).await.unwrap_err().to_string(), "it takes no more data");
}

#[tokio::test]
async fn a_reply_outlasts_a_cancelled_wait_and_comes_before_the_hang_up_that_follows_it() {
    let (mut link, mut device) = connected().await;
    assert!(timeout(Duration::from_millis(1), link.wait(now(), now() + PATIENCE)).await.is_err());
    device.write_all(b"reply").await.unwrap();
    drop(device);
    tokio::time::sleep(Duration::from_millis(10)).await;
    assert_eq!(next_input(&mut link).await.unwrap(), b"reply");
    assert_eq!(next_input(&mut link).await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
}

#[tokio::test]
async fn a_device_has_its_whole_timeout_although_another_task_has_held_up_the_request() {
    let (link, _listener) = unopened().await;
    let (host, port) = (link.host.clone(), link.port);
    let port = Port::Network { transport: Transport::Tcp, framing: Framing::Tcp, host, port };
    let settings = LineSettings::new(Id::new("test").unwrap(), port);
    let mut master = Master::new(link, settings.clone());
    master.open().await.unwrap();
    tokio::time::pause();
    let (start, request) = (now(), Request::Read(Span::between(Table::Holding, 0, 0)));
    let query = Query { timeout: Duration::from_secs(2), ..Query::plain(&settings, 1, &request) };
    tokio::spawn(tokio::time::advance(Duration::from_secs(5)));
    assert!(matches!(master.exchange(&query).await, Err(Failure::Silent)));
    assert_eq!((now() - start).as_secs(), 5 + 2);
}

#[tokio::test]
async fn a_timer_that_is_left_from_an_earlier_wait_makes_no_wait_longer_and_none_spin() {
    let (mut link, _device) = connected().await;
    tokio::time::pause();
    let start = now();
    let second = |count: u64| start + Duration::from_secs(count);
    let mut wait = async |deadline: u64, patience: u64| {
        let _ = tokio::time::timeout_at(second(patience).into(), link.wait(start, second(deadline))).await;
        (now() - start).as_secs()
    };
    assert_eq!(wait(10, 1).await, 1, "this one is cut short, and leaves its timer");
    assert_eq!(wait(3, 60).await, 3, "an earlier deadline holds");
    assert_eq!(wait(5, 60).await, 5, "a timer that has run out is set again");
    assert_eq!(wait(8, 6).await, 6);
    assert_eq!(wait(20, 60).await, 8, "a wait may end early");
    assert_eq!(wait(20, 60).await, 20);
}
